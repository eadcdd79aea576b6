"""This function reports on dependent or weighted samples."""

from torch import Tensor
from typing_extensions import Unpack

from .._inputs.batch.conversion import Values
from .._inputs.options.docs import with_option_docs
from .._inputs.options.shared import Options, SharedOptions
from .._measures.binned_ece import Bins
from .._measures.robust_report import RobustMeasure


@with_option_docs
def robust_report(
    preds: Values,
    target: Values,
    *,
    cluster: Values | None = None,
    sample_weight: Values | None = None,
    n_bins: Bins = 15,
    confidence_level: float = 0.95,
    **options: Unpack[SharedOptions],
) -> dict[str, Tensor]:
    """Compute the main figures for pixels, tokens, repeated subjects or weighted samples.

    Only units need be independent: rows (an image, a sequence), or all rows with one `cluster` id.
    The method is this package's own, and its level and coverage are simulated, not proved; see
    docs/methods/statistics.md.

    Args:
        cluster: An id for each row or each entry, an integer or a string.
        sample_weight: A weight for each row or entry. Only ratios matter, and 0 drops an entry.
        n_bins: The bins of `ece`: at most 250, as a number or as edges.
        confidence_level: The level of the interval.
        preds, target, **options: See `torch_rankece.functional`.

    Returns:
        `multiscale_ece` with `multiscale_ece_low` and `multiscale_ece_high`; `ece` (L1); `bias`;
        `brier`; `pvalue` and `log10_pvalue`; and `n`, the number of entries. With `average=None`,
        `pvalue_adjusted` allows for the number of classes.

    Example:
        >>> import torch
        >>> patient = torch.arange(40).repeat(25)  # 25 visits each, all with the same outcome
        >>> report = robust_report([0.6] * 1000, patient % 2, cluster=patient)
        >>> print(f"{report['bias']:.1f}", bool(report["pvalue"] < 0.05))
        0.1 False
    """
    shared = Options.of("robust_report", options)
    measure = RobustMeasure(n_bins, confidence_level)
    units = {"cluster": cluster, "sample_weight": sample_weight}
    return measure.value(measure.samples(shared, preds, target, **units))
