"""This measure computes the Brier score's parts and the calibration slope."""

from torch import Tensor

from .._stats.estimates.decomposition import decomposition
from .._stats.fits.logistic import logistic_fit, wrong_certainties
from .._tally.tally import Tally
from .._warnings import warn_once
from .measure import Tallied, TallyMeasure
from .results import Results, evaluate

_KEYS = ("brier", "miscalibration", "discrimination", "uncertainty", "slope", "intercept")
_NO_FIT = (
    "No finite slope and intercept exist where the predictions other than 0 and 1 are absent, all "
    "equal, all of one class, or separate the classes perfectly"
)
# Wrong predictions of exactly 0 or 1 get a warning from this count and this share of the samples
# on. With logits they come from rounding, while among given probabilities a few are usual.
_MANY_FROM_LOGITS, _MANY_GIVEN = (1, 0.001), (20, 0.01)


class DiagnosisMeasure(TallyMeasure):
    def value(self, samples: Tallied) -> dict[str, Tensor]:
        results = evaluate(samples, _statistics).explain_nan(("slope", "intercept"), _NO_FIT)
        _warn_of_wrong_certainties(results, samples.options.from_logits)
        return {key: results.mean(key) for key in _KEYS}


def _statistics(tally: Tally) -> dict[str, Tensor]:
    return decomposition(tally) | logistic_fit(tally) | {"wrong": wrong_certainties(tally)}


def _warn_of_wrong_certainties(results: Results, from_logits: bool) -> None:
    least, share = _MANY_FROM_LOGITS if from_logits else _MANY_GIVEN
    wrong, n = results.values["wrong"], results.values["n"]
    if count := int((wrong.sum() * (wrong >= (share * n).clamp(min=least)).any()).item()):
        warn_once(
            "wrong certainties",
            f"slope and intercept leave out predictions of exactly 0 or 1, and {count:,} of those "
            "were wrong, so the slope understates the overconfidence. In float32 a logit above 17 "
            "becomes 1: pass logits.double() with from_logits=True, which keeps those up to 36. "
            "If that does not apply, go by miscalibration, which counts every sample.",
        )
