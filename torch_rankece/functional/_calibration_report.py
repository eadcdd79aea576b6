"""This function computes the main figures of calibration together."""

from torch import Tensor
from typing_extensions import Unpack

from .._inputs.batch.conversion import Values
from .._inputs.options.docs import with_option_docs
from .._inputs.options.shared import Options, SharedOptions
from .._measures.binned_ece import Bins
from .._measures.calibration_report import ReportMeasure


@with_option_docs
def calibration_report(
    preds: Values,
    target: Values,
    *,
    n_bins: Bins = 15,
    confidence_level: float = 0.95,
    **options: Unpack[SharedOptions],
) -> dict[str, Tensor]:
    """Compute the main estimates, intervals and p-values, sorting the predictions only once.

    rankECE, `pvalue_asymptotic` and `pvalue_finite` are from Chatterjee and Barber, *A Ranking
    Approach for Measuring Calibration* (equation (2.1), Corollary 3.1 and Proposition 3.4). The
    multiscale estimate, the adaptive test and the intervals are this package's own; see
    docs/methods/statistics.md.

    Args:
        n_bins: A number of bins, "sqrt" or "cbrt" of n (rounded down), or edges from 0 to 1.
        confidence_level: The level of the intervals.
        preds, target, **options: See `torch_rankece.functional`.

    Returns:
        `rank_ece` with `rank_ece_low` and `rank_ece_high`; `binned_ece` (squared) and `ece` (L1);
        `pvalue` and `log10_pvalue` (adaptive), `pvalue_asymptotic` and `pvalue_finite`; `n`;
        `multiscale_ece` with `multiscale_ece_low` and `multiscale_ece_high`; `bias`; and `brier`.
        With `average=None`, `pvalue_adjusted` allows for the number of classes.

    Example:
        >>> report = calibration_report([0.9] * 1000, [1, 0] * 500)
        >>> print(f"{report['rank_ece']:.2f} {report['ece']:.2f}")
        0.16 0.40
    """
    shared = Options.of("calibration_report", options)
    measure = ReportMeasure(n_bins, confidence_level)
    return measure.value(measure.samples(shared, preds, target))
