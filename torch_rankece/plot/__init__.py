"""Diagrams of calibration. They need matplotlib, which the `plot` extra installs."""

from collections.abc import Sequence

from typing_extensions import Unpack

from .._inputs.batch.conversion import Values
from .._inputs.batch.groups import GroupNames
from .._inputs.batch.units import is_robust
from .._inputs.options.docs import with_option_docs
from .._inputs.options.names import Name
from .._inputs.options.shared import Options, SharedOptions
from .._measures.binned_ece import Bins
from .._measures.calibration_report import ReportMeasure
from .._measures.group_report import GroupMeasure
from .._measures.report import FINDINGS
from .._stats.estimates.binned_ece import Strategy
from . import _draw, _groups
from ._draw import Axes, Figure

__all__ = ["plot_cumulative", "plot_groups", "plot_reliability"]


@with_option_docs
def plot_reliability(
    preds: Values,
    target: Values,
    *,
    n_bins: Bins = 15,
    strategy: Strategy = "uniform",
    confidence_level: float = 0.95,
    class_index: int | None = None,
    ax: Axes | None = None,
    label: str | None = None,
    **options: Unpack[SharedOptions],
) -> tuple[Figure, Axes]:
    """Draw each bin's outcomes against its predictions, with a histogram and the report's figures.

    Args:
        n_bins: A number of bins, "sqrt" or "cbrt" of n (rounded down), or edges from 0 to 1.
        strategy: "uniform" widths of the bins, or "quantile" for equal counts. If nearly all the
            predictions lie near 0 or near 1, the axes and the uniform bins cover just those.
        confidence_level: Of the intervals.
        class_index: The class or label to draw; by default the one with the smallest p-value.
        ax: Where to draw; by default on a new figure.
        label: A name for this model in the legend. Models that share axes get different colours.
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> figure, ax = plot_reliability([0.2, 0.4, 0.7, 0.9], [0, 1, 0, 1], n_bins=2)
        >>> ax.get_title()
        'Reliability'
    """
    shared = Options.of("plot_reliability", options)
    report = ReportMeasure(n_bins, confidence_level)
    evaluation = report.evaluate(report.samples(shared, preds, target), True, class_index)
    return _draw.reliability(evaluation, strategy, ax, label)


@with_option_docs
def plot_cumulative(
    preds: Values,
    target: Values,
    *,
    confidence_level: float = 0.95,
    class_index: int | None = None,
    ax: Axes | None = None,
    label: str | None = None,
    **options: Unpack[SharedOptions],
) -> tuple[Figure, Axes]:
    """Draw the running sum of residuals in order of prediction, with its bands under calibration.

    The slope is the calibration error: the curve falls where predictions are too high. The bands
    are normal approximations, which need more than a handful of expected errors.

    Args:
        confidence_level: Of the bands.
        class_index: The class or label to draw; by default the one with the smallest p-value.
        ax: Where to draw; by default on a new figure.
        label: A name for this model in the legend. Models that share axes get different colours.
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> figure, ax = plot_cumulative([0.2, 0.4, 0.7, 0.9], [0, 1, 0, 1])
        >>> ax.get_title()
        'Cumulative residuals'
    """
    shared = Options.of("plot_cumulative", options)
    report = ReportMeasure(confidence_level=confidence_level)
    evaluation = report.evaluate(report.samples(shared, preds, target), True, class_index)
    return _draw.cumulative(evaluation, ax, label)


@with_option_docs
def plot_groups(
    preds: Values,
    target: Values,
    groups: Values,
    *,
    group_names: Sequence[Name] | None = None,
    robust: bool = False,
    cluster: Values | None = None,
    sample_weight: Values | None = None,
    confidence_level: float = 0.95,
    ax: Axes | None = None,
    **options: Unpack[SharedOptions],
) -> tuple[Figure, Axes]:
    """Draw a row for each group, with its error in points, the interval, its direction and its n.

    The worst come first, by the interval's lower end. A group is drawn in colour, with its
    direction, if it stands out after allowing for the number of groups.

    Args:
        groups: The group of each row: strings, integers or booleans.
        group_names: At most 1,000. By default they are the distinct `groups`, sorted.
        robust: Use `robust_report` in each group, for pixels, tokens and repeated subjects.
        cluster: An id for each row or entry, for those that depend on one another.
        sample_weight: For each row or entry. Only ratios matter.
        confidence_level: Of the intervals.
        ax: Where to draw; by default on a new figure, whose height fits the number of groups.
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> figure, ax = plot_groups([0.2, 0.4, 0.7, 0.9], [0, 1, 0, 1], ["a", "a", "b", "b"])
        >>> ax.get_title()
        'Calibration error by group'
    """
    shared = Options.of("plot_groups", options)
    names, groups = GroupNames.read(groups, group_names)
    units = {"cluster": cluster, "sample_weight": sample_weight}
    robust = is_robust(robust, **units)
    measure = GroupMeasure(names, robust, confidence_level=confidence_level, keys=[FINDINGS])
    samples = measure.samples(shared, preds, target, groups=groups, **units)
    return _groups.draw(measure.evaluate(samples), ax)
