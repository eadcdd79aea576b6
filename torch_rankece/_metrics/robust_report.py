"""`RobustReport` is the metric class for `robust_report`."""

from torch import Tensor

from .._inputs.batch.conversion import Values
from .._inputs.options.docs import with_option_docs
from .._measures.robust_report import RobustMeasure
from .report import ReportMetric


@with_option_docs
class RobustReport(ReportMetric):
    """Accumulate the figures of `robust_report`, for pixels, tokens, repeated subjects or weights.

    Its state is 3.9 MiB for each class or label, and it takes up to 768 of those. A cluster may
    span batches and ranks. Beyond 1,024 rows without ids, the order of the rows changes the result
    slightly, as another seed would.

    The method is this package's own; see docs/methods/statistics.md.

    Args:
        n_bins: The bins of `ece`: at most 250, as a number or as edges.
        confidence_level: The level of the interval, and of the diagram's error bars.
        **options: As in `RankECE`, without `resolution`.

    Example:
        >>> import torch
        >>> masks = (torch.arange(40) % 2)[:, None, None].expand(40, 8, 8)
        >>> report = RobustReport()(torch.full((40, 8, 8), 0.6), masks)
        >>> int(report["n"]), bool(report["pvalue"] < 0.05)
        (2560, False)
    """

    _measure_type = RobustMeasure

    def update(
        self,
        preds: Tensor,
        target: Tensor,
        cluster: Values | None = None,
        sample_weight: Tensor | None = None,
    ) -> None:
        """Add a batch. If it is refused, the state stays as it was.

        Args:
            preds: Probabilities, or logits with `from_logits`.
            target: The true labels.
            cluster: An id for each row or entry, an integer or a string. Entries with the same id
                may depend on one another.
            sample_weight: A weight for each row or entry. Only ratios matter, and 0 drops an entry.

        Example:
            >>> RobustReport().update([0.2, 0.7], [0, 1], cluster=[17, 17], sample_weight=[5, 1])
        """
        self._add(preds, target, cluster=cluster, sample_weight=sample_weight)
