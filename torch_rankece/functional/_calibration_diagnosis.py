"""What kind of error a model makes."""

from torch import Tensor
from typing_extensions import Unpack

from .._inputs.conversion import Values
from .._inputs.options import Options, SharedOptions
from .._state.samples import Samples
from .._stats.estimates.decomposition import decomposition
from .._stats.estimates.logistic import logistic_fit
from ._results import evaluate

_KEYS = ("brier", "miscalibration", "discrimination", "uncertainty", "slope", "intercept")
_NO_FIT = (
    "No finite slope and intercept exist where the predictions other than 0 and 1 are absent, all "
    "equal, all of one class, or separate the classes perfectly"
)


def diagnose(samples: Samples) -> dict[str, Tensor]:
    results = evaluate(samples, lambda tally: decomposition(tally) | logistic_fit(tally))
    results.explain_nan(("slope", "intercept"), _NO_FIT)
    return {key: results.mean(key) for key in _KEYS}


def calibration_diagnosis(
    preds: Values, target: Values, **options: Unpack[SharedOptions]
) -> dict[str, Tensor]:
    """Decompose the Brier score, and fit the calibration slope.

    Args:
        preds, target, **options: See `torch_rankece.functional`.

    Returns:
        `brier`, which is `miscalibration` less `discrimination` plus `uncertainty` (Dimitriadis,
        Gneiting and Jordan 2021); and the `slope` and `intercept` of the logistic regression of the
        labels on the predictions' logits, without predictions of exactly 0 or 1. A slope below 1 is
        overconfidence. Those two are NaN, with a warning, where no finite fit exists.

    Example:
        >>> found = calibration_diagnosis([0.1] * 4 + [0.9] * 4, [0, 0, 0, 1, 0, 1, 1, 1])
        >>> print(f"{found['slope']:.2f} {found['miscalibration']:.4f}")
        0.50 0.0225
    """
    return diagnose(Samples.of(Options.of("calibration_diagnosis", options), preds, target))
