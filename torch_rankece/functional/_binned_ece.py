"""These functions give binned ECE and its confidence interval."""

from torch import Tensor
from typing_extensions import Unpack

from .._inputs.batch.conversion import Values
from .._inputs.options.docs import with_option_docs
from .._inputs.options.shared import Options, SharedOptions
from .._measures.binned_ece import BinnedMeasure, Bins
from .._stats.estimates.binned_ece import Norm, Strategy
from ._results import Interval


@with_option_docs
def binned_ece(
    preds: Values,
    target: Values,
    *,
    n_bins: Bins = 15,
    strategy: Strategy = "uniform",
    norm: Norm = "squared",
    debias: bool = False,
    **options: Unpack[SharedOptions],
) -> Tensor:
    """Compare the mean label with the mean prediction in bins [a, b), the last one closed.

    The squared form is equation (4.1) of Chatterjee and Barber, *A Ranking Approach for Measuring
    Calibration*. The debiased form is that of Lee et al. (2023).

    Args:
        n_bins: A number, "sqrt" or "cbrt" of n (rounded down), or edges from 0 to 1.
        strategy: "uniform" widths, or "quantile" for equal counts without splitting a tie.
        norm: "squared" (comparable with rankECE), its root "l2", the familiar "l1", or "max".
        debias: Leave out each residual's product with itself. It needs the norm "squared".
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> binned_ece([0.95, 1.0], [1, 0], n_bins=10, norm="l1")
        tensor(0.4750, dtype=torch.float64)
    """
    shared = Options.of("binned_ece", options)
    measure = BinnedMeasure(n_bins, strategy, norm, debias)
    return measure.value(measure.samples(shared, preds, target))


@with_option_docs
def binned_ece_interval(
    preds: Values,
    target: Values,
    *,
    n_bins: Bins = 15,
    confidence_level: float = 0.95,
    **options: Unpack[SharedOptions],
) -> Interval:
    """Return a confidence interval `(low, high)` for the population's squared binned ECE.

    The interval is wide, but proved for every n. It adds up the bounds of Proposition 4.1 and Lemma
    4.1 in Chatterjee and Barber, *A Ranking Approach for Measuring Calibration*.

    Args:
        n_bins: A number of bins, "sqrt" or "cbrt" of n (rounded down), or edges from 0 to 1. The
            bins must not depend on the predictions.
        confidence_level: The least probability of coverage.
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> low, high = binned_ece_interval([0.9] * 10_000, [1, 0] * 5000)
        >>> print(f"{low:.3f} to {high:.3f}")
        0.077 to 0.243
    """
    shared = Options.of("binned_ece_interval", options)
    measure = BinnedMeasure(n_bins)
    return Interval(*measure.interval(measure.samples(shared, preds, target), confidence_level))
