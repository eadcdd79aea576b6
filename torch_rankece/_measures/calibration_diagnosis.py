"""The measure of the Brier score's parts and the calibration slope."""

from torch import Tensor

from .._state.samples import Samples
from .._stats.estimates.decomposition import decomposition
from .._stats.estimates.logistic import logistic_fit
from .results import evaluate

_KEYS = ("brier", "miscalibration", "discrimination", "uncertainty", "slope", "intercept")
_NO_FIT = (
    "No finite slope and intercept exist where the predictions other than 0 and 1 are absent, all "
    "equal, all of one class, or separate the classes perfectly"
)


def diagnose(samples: Samples) -> dict[str, Tensor]:
    results = evaluate(samples, lambda tally: decomposition(tally) | logistic_fit(tally))
    results.explain_nan(("slope", "intercept"), _NO_FIT)
    return {key: results.mean(key) for key in _KEYS}
