"""`CalibrationReport` and `RobustReport` share this base class."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

from typing_extensions import Unpack

from .._inputs.options.names import Name, class_names_of
from .._measures.binned_ece import Bins
from .._measures.report import Report
from .._stats.estimates.binned_ece import Strategy
from .._summary.summarise import summarise
from .base import CalibrationMetric, MetricOptions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class ReportMetric(CalibrationMetric[Report]):
    """Compute a report's dict of figures, and offer its summary and its reliability diagram."""

    higher_is_better = None
    _measure_type: ClassVar[type[Report]]

    def __init__(
        self, *, n_bins: Bins = 15, confidence_level: float = 0.95, **options: Unpack[MetricOptions]
    ) -> None:
        self._measure = self._measure_type(n_bins, confidence_level)
        super().__init__(**options)

    def summary(self, *, class_names: Sequence[Name] | dict[int, str] | None = None) -> str:
        """Return a summary like `calibration_summary`'s. Every rank must call it.

        The state holds no logits. So a binary or multilabel fit's gain is estimated, and for a
        multiclass task no fit is tried. The wording may change in any release.

        Args:
            class_names: The names by which a classwise or multilabel task's classes are listed.

        Example:
            >>> from torch_rankece import CalibrationReport
            >>> report = CalibrationReport()
            >>> report.update([0.9] * 1000, [1, 0] * 500)
            >>> print(report.summary())  # doctest: +ELLIPSIS
            An error was found: ...
        """
        names = class_names_of(self._options, class_names)
        return self._on_samples(summarise, self._measure.level, names)

    def plot_reliability(
        self,
        *,
        strategy: Strategy = "uniform",
        class_index: int | None = None,
        ax: "Axes | None" = None,
        label: str | None = None,
    ) -> "tuple[Figure, Axes]":
        """Draw what `torch_rankece.plot.plot_reliability` does. Every rank must call it.

        The error bars of `RobustReport` hold for clusters and weights.

        Args:
            strategy: "uniform" widths of the bins, or "quantile" for equal counts.
            class_index: The class or label to draw; by default the one with the smallest p-value.
            ax: Where to draw; by default on a new figure.
            label: A name for this model in the legend. Models on the same axes differ in colour.

        Example:
            >>> from torch_rankece import CalibrationReport
            >>> report = CalibrationReport()
            >>> report.update([0.2, 0.4, 0.7, 0.9], [0, 1, 0, 1])
            >>> figure, ax = report.plot_reliability()
        """
        from ..plot import _draw

        evaluation = self._on_samples(self._measure.evaluate, True, class_index)
        return _draw.reliability(evaluation, strategy, ax, label)
