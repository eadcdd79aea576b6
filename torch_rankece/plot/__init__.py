"""Diagrams of calibration. They need matplotlib, which the `plot` extra installs."""

from typing_extensions import Unpack

from .._inputs.conversion import Values
from .._inputs.options import Options, SharedOptions
from .._measures.binned_ece import Bins
from .._measures.calibration_report import ReportMeasure
from .._state.samples import Samples
from .._stats.estimates.binned_ece import Strategy
from . import _draw
from ._diagram_data import diagram_data
from ._draw import Axes, Figure

__all__ = ["plot_cumulative", "plot_reliability"]


def plot_reliability(
    preds: Values,
    target: Values,
    *,
    n_bins: Bins = 15,
    strategy: Strategy = "uniform",
    confidence_level: float = 0.95,
    class_index: int | None = None,
    ax: Axes | None = None,
    **options: Unpack[SharedOptions],
) -> tuple[Figure, Axes]:
    """Draw each bin's outcomes against its predictions, with a histogram and the report's figures.

    Args:
        n_bins: As in `binned_ece`.
        strategy: Of the plotted bins. The printed figures are the report's, on uniform bins.
        confidence_level: Of the intervals.
        class_index: The class or label to draw; by default the one with the smallest p-value.
        ax: Where to draw; by default on a new figure.
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> figure, ax = plot_reliability([0.2, 0.4, 0.7, 0.9], [0, 1, 0, 1], n_bins=2)
        >>> ax.get_title()
        'Reliability'
    """
    shared = Options.of("plot_reliability", options)
    report = ReportMeasure(n_bins, confidence_level)
    samples = Samples.of(shared, preds, target, report.store(shared), independent=True)
    return _draw.reliability(diagram_data(samples, report, class_index), strategy, ax)


def plot_cumulative(
    preds: Values,
    target: Values,
    *,
    confidence_level: float = 0.95,
    class_index: int | None = None,
    ax: Axes | None = None,
    **options: Unpack[SharedOptions],
) -> tuple[Figure, Axes]:
    """Draw the running sum of residuals in order of prediction, with its bands under calibration.

    The slope is the calibration error: the curve falls where predictions are too high. The bands
    are normal approximations, which need more than a handful of expected errors.

    Args:
        confidence_level: Of the bands.
        class_index: The class or label to draw; by default the one with the smallest p-value.
        ax: Where to draw; by default on a new figure.
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> figure, ax = plot_cumulative([0.2, 0.4, 0.7, 0.9], [0, 1, 0, 1])
        >>> ax.get_title()
        'Cumulative residuals'
    """
    shared = Options.of("plot_cumulative", options)
    report = ReportMeasure(1, confidence_level)
    samples = Samples.of(shared, preds, target, report.store(shared), independent=True)
    return _draw.cumulative(diagram_data(samples, report, class_index), ax)
