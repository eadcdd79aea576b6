"""The class `CalibrationReport`."""

from typing import TYPE_CHECKING

from torch import Tensor
from typing_extensions import Unpack

from .._state.samples import Samples
from .._state.store import Store
from .._stats.estimates.binned_ece import Strategy
from ..functional._binned_ece import Bins
from ..functional._calibration_report import ReportMeasure
from .base import CalibrationMetric, MetricOptions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class CalibrationReport(CalibrationMetric):
    """The dict of `calibration_report`, from one state and one sort.

    Args:
        n_bins: As in `BinnedECE`.
        confidence_level: Of the intervals, and of the plots' uncertainty.
        **options: As in `RankECE`.

    Example:
        >>> report = CalibrationReport()([0.9] * 1000, [1, 0] * 500)
        >>> print(f"{report['rank_ece']:.2f} {report['ece']:.2f}")
        0.16 0.40
    """

    higher_is_better = None
    _tests_on_compute = True

    def __init__(
        self, *, n_bins: Bins = 15, confidence_level: float = 0.95, **options: Unpack[MetricOptions]
    ) -> None:
        self._measure = ReportMeasure(n_bins, confidence_level)
        super().__init__(**options)

    def _choose_store(self, resolution: int | None) -> Store:
        return self._measure.store(self._options, resolution)

    def _value(self, samples: Samples) -> dict[str, Tensor]:
        return self._measure.value(samples)

    def plot_reliability(
        self,
        *,
        strategy: Strategy = "uniform",
        class_index: int | None = None,
        ax: "Axes | None" = None,
    ) -> "tuple[Figure, Axes]":
        """Draw what `torch_rankece.plot.plot_reliability` does. Every rank must call it.

        Example:
            >>> report = CalibrationReport()
            >>> report.update([0.2, 0.4, 0.7, 0.9], [0, 1, 0, 1])
            >>> figure, ax = report.plot_reliability()
        """
        from ..plot import _draw, _subjects

        subject = _subjects.subject_of(self._everyones(), self._measure, class_index)
        return _draw.reliability(subject, strategy, ax)

    def plot_cumulative(
        self, *, class_index: int | None = None, ax: "Axes | None" = None
    ) -> "tuple[Figure, Axes]":
        """Draw what `torch_rankece.plot.plot_cumulative` does. Every rank must call it.

        Example:
            >>> report = CalibrationReport()
            >>> report.update([0.2, 0.4, 0.7, 0.9], [0, 1, 0, 1])
            >>> figure, ax = report.plot_cumulative()
        """
        from ..plot import _draw, _subjects

        subject = _subjects.subject_of(self._everyones(), self._measure, class_index)
        return _draw.cumulative(subject, ax)
