"""These functions give the multiscale estimate and its confidence interval."""

from torch import Tensor
from typing_extensions import Unpack

from .._inputs.batch.conversion import Values
from .._inputs.options.docs import with_option_docs
from .._inputs.options.shared import Options, SharedOptions
from .._measures.multiscale_ece import MultiscaleMeasure
from ._results import Interval


@with_option_docs
def multiscale_ece(preds: Values, target: Values, **options: Unpack[SharedOptions]) -> Tensor:
    """Estimate the squared calibration error, pooling as many neighbours as the data allow.

    It estimates what `rank_ece` does, with far less noise on ordinary networks, and is never
    negative. Its square root is the typical error in probability. It misses an error that
    oscillates too fast to be detected.

    The method is this package's own: it applies rankECE's formula to blocks of neighbours, and
    chooses their size by Lepski's rule. See docs/methods/statistics.md.

    Args:
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> print(f"{multiscale_ece([0.9] * 1000, [1, 0] * 500).sqrt():.2f}")
        0.40
    """
    shared, measure = Options.of("multiscale_ece", options), MultiscaleMeasure()
    return measure.value(measure.samples(shared, preds, target))


@with_option_docs
def multiscale_ece_interval(
    preds: Values,
    target: Values,
    *,
    confidence_level: float = 0.95,
    **options: Unpack[SharedOptions],
) -> Interval:
    """Return a confidence interval `(low, high)` for the detectable squared calibration error.

    An error that is too fine to detect can lie above this interval. `rank_ece_interval` sees finer
    errors, but does not rule out every one either. The method is this package's own; see
    docs/methods/statistics.md.

    Args:
        confidence_level: The probability of coverage, which is simulated and not proved.
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> low, high = multiscale_ece_interval([0.9] * 1000, [1, 0] * 500)
        >>> bool(low < 0.4**2 < high)
        True
    """
    shared, measure = Options.of("multiscale_ece_interval", options), MultiscaleMeasure()
    return Interval(*measure.interval(measure.samples(shared, preds, target), confidence_level))
