"""`CalibrationReport` is the metric class for `calibration_report`."""

from typing import TYPE_CHECKING

from .._inputs.options.docs import with_option_docs
from .._measures.calibration_report import ReportMeasure
from .report import ReportMetric

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@with_option_docs
class CalibrationReport(ReportMetric):
    """Accumulate the main figures of `calibration_report`, with one state and one sort.

    rankECE, `pvalue_asymptotic` and `pvalue_finite` are from Chatterjee and Barber, *A Ranking
    Approach for Measuring Calibration* (equation (2.1), Corollary 3.1 and Proposition 3.4). The
    multiscale estimate, the adaptive test and the intervals are this package's own; see
    docs/methods/statistics.md.

    Args:
        n_bins: A number of bins, "sqrt" or "cbrt" of n (rounded down), or edges from 0 to 1.
        confidence_level: The level of the intervals, and of the plots' uncertainty.
        **options: As in `RankECE`.

    Example:
        >>> report = CalibrationReport()([0.9] * 1000, [1, 0] * 500)
        >>> print(f"{report['rank_ece']:.2f} {report['ece']:.2f}")
        0.16 0.40
    """

    _measure_type = ReportMeasure

    def plot_cumulative(
        self, *, class_index: int | None = None, ax: "Axes | None" = None, label: str | None = None
    ) -> "tuple[Figure, Axes]":
        """Draw what `torch_rankece.plot.plot_cumulative` does. Every rank must call it.

        Args:
            class_index: The class or label to draw; by default the one with the smallest p-value.
            ax: Where to draw; by default on a new figure.
            label: A name for this model in the legend. Models on the same axes differ in colour.

        Example:
            >>> report = CalibrationReport()
            >>> report.update([0.2, 0.4, 0.7, 0.9], [0, 1, 0, 1])
            >>> figure, ax = report.plot_cumulative()
        """
        from ..plot import _draw

        return _draw.cumulative(
            self._on_samples(self._measure.evaluate, True, class_index), ax, label
        )
