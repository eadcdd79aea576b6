"""The measure of the multiscale estimate and its interval."""

from torch import Tensor

from .._inputs.options.arguments import check_confidence_level
from .._state.samples import Samples
from .._stats.estimates.multiscale import multiscale
from .._tally.tally import Tally
from .results import Results, evaluate

MULTISCALE_KEYS = ("multiscale_ece", "multiscale_ece_low", "multiscale_ece_high")


def multiscale_statistics(tally: Tally, level: float) -> dict[str, Tensor]:
    return dict(zip(MULTISCALE_KEYS, multiscale(tally, level), strict=True))


def multiscale_means(results: Results) -> dict[str, Tensor]:
    """Raised to 0 only after averaging, or every class's noise would push the average up."""
    return {key: results.mean(key).clamp(min=0) for key in MULTISCALE_KEYS}


def estimate_and_interval(samples: Samples, level: float = 0.95) -> tuple[Tensor, Tensor, Tensor]:
    check_confidence_level(level)
    results = evaluate(samples, lambda tally: multiscale_statistics(tally, float(level)))
    value, low, high = multiscale_means(results).values()
    return value, low, high
