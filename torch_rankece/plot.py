"""Diagrams of calibration. They need matplotlib, which the `plot` extra installs."""

from typing import TYPE_CHECKING

from numpy.typing import ArrayLike
from torch import Tensor
from typing_extensions import Unpack

from ._diagrams import Diagrams
from ._measures import Bins, ReportMeasure
from ._samples.options import Options, SharedOptions
from ._samples.samples import Samples
from ._stats.binned_ece import Strategy

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["plot_cumulative", "plot_reliability"]


def plot_reliability(
    preds: Tensor | ArrayLike,
    target: Tensor | ArrayLike,
    *,
    n_bins: Bins = 15,
    strategy: Strategy = "uniform",
    confidence_level: float = 0.95,
    class_index: int | None = None,
    ax: "Axes | None" = None,
    **options: Unpack[SharedOptions],
) -> "tuple[Figure, Axes]":
    """Draw each bin's outcomes against its predictions, with a histogram and the report's figures.

    Args:
        preds: Probabilities, or logits with `from_logits=True`.
        target: Labels.
        n_bins: As in `binned_ece`.
        strategy: Of the plotted bins. The printed figures are the report's, on uniform bins.
        confidence_level: Of the intervals.
        class_index: The class or label to draw; by default the one with the smallest p-value.
        ax: Where to draw; by default on a new figure.
        **options: The shared options; see `torch_rankece.functional`.

    Example:
        >>> figure, ax = plot_reliability([0.2, 0.4, 0.7, 0.9], [0, 1, 0, 1], n_bins=2)
        >>> ax.get_title()
        'Reliability'
    """
    shared = Options(**options)
    report = ReportMeasure(shared, n_bins, confidence_level)
    diagrams = Diagrams(Samples.of(shared, preds, target), report, class_index)
    return diagrams.reliability(strategy, ax)


def plot_cumulative(
    preds: Tensor | ArrayLike,
    target: Tensor | ArrayLike,
    *,
    confidence_level: float = 0.95,
    class_index: int | None = None,
    ax: "Axes | None" = None,
    **options: Unpack[SharedOptions],
) -> "tuple[Figure, Axes]":
    """Draw the running sum of residuals in order of prediction, with its bands under calibration.

    The slope is the calibration error: the curve falls where predictions are too high. The bands
    are normal approximations, which need more than a handful of expected errors.

    Args:
        preds: Probabilities, or logits with `from_logits=True`.
        target: Labels.
        confidence_level: Of the bands.
        class_index: The class or label to draw; by default the one with the smallest p-value.
        ax: Where to draw; by default on a new figure.
        **options: The shared options; see `torch_rankece.functional`.

    Example:
        >>> figure, ax = plot_cumulative([0.2, 0.4, 0.7, 0.9], [0, 1, 0, 1])
        >>> ax.get_title()
        'Cumulative residuals'
    """
    shared = Options(**options)
    report = ReportMeasure(shared, 1, confidence_level)
    return Diagrams(Samples.of(shared, preds, target), report, class_index).cumulative(ax)
