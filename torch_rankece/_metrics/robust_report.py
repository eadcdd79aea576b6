"""The class `RobustReport`."""

from typing import TYPE_CHECKING

from torch import Tensor
from typing_extensions import Unpack

from .._inputs.units import arrange_with_units
from .._state.samples import Samples
from .._state.store import Store
from .._stats.estimates.binned_ece import Strategy
from ..functional._binned_ece import Bins
from ..functional._robust_report import RobustMeasure
from .base import CalibrationMetric, MetricOptions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class RobustReport(CalibrationMetric):
    """The dict of `robust_report`, for pixels, tokens, repeated subjects and weights.

    Its state is 3.9 MiB for each binary problem, of which it takes up to 768. A cluster may span
    batches and ranks. Beyond 1,024 rows without ids, their order matters as slightly as a seed.

    Args:
        n_bins: The bins of `ece`: at most 250, as a number or as edges.
        confidence_level: Of the interval, and of the diagram's error bars.
        **options: As in `RankECE`, without `resolution`.

    Example:
        >>> import torch
        >>> masks = (torch.arange(40) % 2)[:, None, None].expand(40, 8, 8)
        >>> report = RobustReport()(torch.full((40, 8, 8), 0.6), masks)
        >>> int(report["n"]), bool(report["pvalue"] < 0.05)
        (2560, False)
    """

    higher_is_better = None

    def __init__(
        self, *, n_bins: Bins = 15, confidence_level: float = 0.95, **options: Unpack[MetricOptions]
    ) -> None:
        self._measure = RobustMeasure(n_bins, confidence_level)
        super().__init__(**options)

    def _choose_store(self, resolution: int | None) -> Store:
        return self._measure.store(self._options, resolution)

    def _value(self, samples: Samples) -> dict[str, Tensor]:
        return self._measure.value(samples)

    def update(
        self,
        preds: Tensor,
        target: Tensor,
        cluster: Tensor | None = None,
        sample_weight: Tensor | None = None,
    ) -> None:
        """Add a batch. If it is refused, the state stays as it was.

        Example:
            >>> RobustReport().update([0.2, 0.7], [0, 1], cluster=[17, 17], sample_weight=[5, 1])
        """
        batch = arrange_with_units(self._options, preds, target, cluster, sample_weight)
        self._keep(self._held().receive(self._accept(batch)))

    def plot_reliability(
        self,
        *,
        strategy: Strategy = "uniform",
        class_index: int | None = None,
        ax: "Axes | None" = None,
    ) -> "tuple[Figure, Axes]":
        """Draw a reliability diagram whose error bars hold for clusters. Every rank must call it.

        Example:
            >>> import torch
            >>> report = RobustReport()
            >>> report.update(torch.rand(40, 100), torch.randint(2, (40, 100)))
            >>> figure, ax = report.plot_reliability()
        """
        from ..plot import _draw, _subjects

        subject = _subjects.subject_of(self._everyones(), self._measure, class_index)
        return _draw.reliability(subject, strategy, ax)
