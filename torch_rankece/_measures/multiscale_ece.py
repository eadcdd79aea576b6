"""This measure computes the multiscale estimate and its interval."""

from torch import Tensor

from .._inputs.options.arguments import check_confidence_level
from .._stats.estimates.multiscale import multiscale
from .._tally.tally import Tally
from .measure import Tallied, TallyMeasure
from .results import Results, evaluate

MULTISCALE_KEYS = ("multiscale_ece", "multiscale_ece_low", "multiscale_ece_high")


def multiscale_statistics(tally: Tally, level: float) -> dict[str, Tensor]:
    return dict(zip(MULTISCALE_KEYS, multiscale(tally, level), strict=True))


def multiscale_mean(results: Results, key: str) -> Tensor:
    """Average over classes and only then clamp at 0, so that noise cannot push the average up."""
    return results.mean(key).clamp(min=0)


class MultiscaleMeasure(TallyMeasure):
    def value(self, samples: Tallied) -> Tensor:
        results = evaluate(samples, lambda tally: multiscale_statistics(tally, 0.95))
        return multiscale_mean(results, "multiscale_ece")

    def interval(self, samples: Tallied, level: float) -> tuple[Tensor, Tensor]:
        check_confidence_level(level)
        results = evaluate(samples.independent(), lambda x: multiscale_statistics(x, float(level)))
        low, high = (multiscale_mean(results, key) for key in MULTISCALE_KEYS[1:])
        return low, high
