"""These functions give rankECE, its interval, and a bound on what recalibration could gain."""

from torch import Tensor
from typing_extensions import Unpack

from .._inputs.batch.conversion import Values
from .._inputs.options.docs import with_option_docs
from .._inputs.options.shared import Options, SharedOptions
from .._measures.rank_ece import RankMeasure, Ties
from .._stats.estimates.intervals import IntervalMethod
from ._results import Interval


@with_option_docs
def rank_ece(
    preds: Values,
    target: Values,
    *,
    ties: Ties = "average",
    seed: int = 0,
    **options: Unpack[SharedOptions],
) -> Tensor:
    """Estimate the squared calibration error as the mean product of neighbouring residuals.

    This is rankECE, equation (2.1) of Chatterjee and Barber, *A Ranking Approach for Measuring
    Calibration*. The residuals y - z are sorted by the prediction z, and the products of neighbours
    are summed and divided by n. The estimate can be negative, but its expected value lies between 0
    and the squared calibration error (Proposition 3.1). Ties are handled as in Appendix F, where
    Remark F.1 gives the average over their orderings.

    Args:
        ties: "average" over all orderings of equal predictions, or one "random" ordering.
        seed: Fixes the random ordering.
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> rank_ece([0.1, 0.3, 0.6, 0.9], [1, 1, 0, 0])
        tensor(0.1875, dtype=torch.float64)
    """
    measure = RankMeasure(ties, seed)
    return measure.value(measure.samples(Options.of("rank_ece", options), preds, target))


@with_option_docs
def rank_ece_interval(
    preds: Values,
    target: Values,
    *,
    confidence_level: float = 0.95,
    method: IntervalMethod = "asymptotic",
    ties: Ties = "average",
    seed: int = 0,
    **options: Unpack[SharedOptions],
) -> Interval:
    """Return a confidence interval `(low, high)` for the expected value of rankECE.

    That value can lie far below the squared calibration error, if the error oscillates too fast for
    n samples to show it. The "finite" interval is Proposition 2.1 of Chatterjee and Barber, *A
    Ranking Approach for Measuring Calibration*. The "asymptotic" one is this package's own, and its
    coverage is simulated; see docs/methods/statistics.md.

    Args:
        confidence_level: The probability of coverage.
        method: "asymptotic", or "finite", which is proved for every n and much wider.
        ties: "average" over all orderings of equal predictions, or one "random" ordering.
        seed: Fixes the random ordering.
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> low, high = rank_ece_interval([0.9] * 1000, [1, 0] * 500)
        >>> print(f"{low:.3f} to {high:.3f}")
        0.136 to 0.185
    """
    measure = RankMeasure(ties, seed)
    samples = measure.samples(Options.of("rank_ece_interval", options), preds, target)
    return Interval(*measure.interval(samples, confidence_level, method))


@with_option_docs
def excess_risk_bound(
    preds: Values,
    target: Values,
    *,
    pieces: int = 1,
    confidence_level: float = 0.95,
    method: IntervalMethod = "asymptotic",
    ties: Ties = "average",
    seed: int = 0,
    **options: Unpack[SharedOptions],
) -> Tensor:
    """Bound what recalibration could gain for decisions made by thresholding the predictions.

    The bound is √(U + 8(pieces + 1)/n), with U the upper end of `rank_ece_interval`. It holds for
    every threshold τ, where a false positive costs τ and a false negative 1 - τ.

    It is Theorem B.1 of Chatterjee and Barber, *A Ranking Approach for Measuring Calibration*, with
    U in place of the population's rankECE.

    Args:
        pieces: The number of monotone pieces that a recalibration may have.
        confidence_level: The probability of coverage.
        method: "asymptotic", or "finite", which is proved for every n and much wider.
        ties: "average" over all orderings of equal predictions, or one "random" ordering.
        seed: Fixes the random ordering.
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> print(f"{excess_risk_bound([0.5] * 10_000, [1, 0] * 5000):.2f}")
        0.04
    """
    measure = RankMeasure(ties, seed)
    samples = measure.samples(Options.of("excess_risk_bound", options), preds, target)
    return measure.excess_risk(samples, pieces, confidence_level, method)
