"""Diagrams of calibration, which need matplotlib, from the `plot` extra.

Text is sized for the axes as they are when a model is drawn. So for a paper's column, make the
figure at its final size first, and pass its `ax`.
"""

from collections.abc import Sequence

from typing_extensions import Unpack

from .._inputs.conversion import Values
from .._inputs.ids import GroupName, GroupNames, Name, class_names_of
from .._inputs.options import Options, SharedOptions, with_option_docs
from .._inputs.shapes import is_robust
from .._reports.calibration_report import ReportMeasure
from .._reports.group_report import GroupMeasure, report_type
from .._stats.binned_ece import Bins, Strategy
from .._stats.selective import SelectiveMeasure
from .._summary.findings import with_group_findings
from . import _draw, _groups
from ._panel import Axes, Figure, Legend, Panel

__all__ = ["plot_cumulative", "plot_groups", "plot_reliability", "plot_risk_coverage"]


@with_option_docs
def plot_reliability(
    preds: Values,
    target: Values,
    *,
    n_bins: Bins = 15,
    strategy: Strategy = "uniform",
    robust: bool = False,
    cluster: Values | None = None,
    sample_weight: Values | None = None,
    class_names: Sequence[Name] | dict[int, str] | None = None,
    confidence_level: float = 0.95,
    class_index: int | None = None,
    ax: Axes | None = None,
    label: str | None = None,
    legend: Legend = "full",
    **options: Unpack[SharedOptions],
) -> tuple[Figure, Axes]:
    """Draw each bin's outcomes against its predictions, with a histogram and the report's figures.

    The bins are those of `reliability_table`, and the strip on top has their counts on a log scale.
    The error bars are Wilson's intervals. With `robust` they are taken at the sample size that the
    spread between units implies, as Korn and Graubard propose. The legend gives the report's
    `rms_ece` in points, and its `pvalue`. Both are this package's own; see
    docs/methods/statistics.md.

    Args:
        n_bins: A number of bins, "sqrt" or "cbrt" of n (rounded down), or edges from 0 to 1.
        strategy: "uniform" widths of the bins, or "quantile" for equal counts. If nearly all the
            predictions lie near 0 or near 1, the axes and the uniform bins cover just those.
        robust: Use `robust_report`, for pixels, tokens and repeated subjects. `n_bins` must then be
            a number or edges, for at most 250 bins.
        cluster: An id for each row or entry, for those that depend on one another. It implies
            `robust`.
        sample_weight: A weight for each row or entry. Only ratios matter. It implies `robust`.
        class_names: The names of the classes or labels, as a list or a dict such as `id2label`. The
            title names the one that is drawn.
        confidence_level: The level of the intervals.
        class_index: The class or label to draw; by default the one with the smallest p-value.
        ax: Where to draw; by default on a new figure.
        label: A name for this model in the legend. Models that share axes get different colours.
        legend: "full" for the name and the model's figures, "label" for the name, or False.
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> figure, ax = plot_reliability([0.2, 0.4, 0.7, 0.9], [0, 1, 0, 1], n_bins=2)
        >>> ax.get_title()
        'Reliability'
    """
    shared = Options.of("plot_reliability", options)
    names = class_names_of(shared, class_names)
    units = {"cluster": cluster, "sample_weight": sample_weight}
    report = report_type(is_robust(robust, **units))(n_bins, confidence_level)
    evaluation = report.evaluate(report.samples(shared, preds, target, **units), True, class_index)
    return _draw.reliability(evaluation, strategy, ax, label, names, legend)


@with_option_docs
def plot_cumulative(
    preds: Values,
    target: Values,
    *,
    confidence_level: float = 0.95,
    class_index: int | None = None,
    ax: Axes | None = None,
    label: str | None = None,
    legend: Legend = "full",
    **options: Unpack[SharedOptions],
) -> tuple[Figure, Axes]:
    """Draw the running sum of residuals in order of prediction, with its bands under calibration.

    The slope is the calibration error: the curve falls where predictions are too high. The bands
    are normal approximations, which need more than a handful of expected errors. The same running
    sum underlies the Kolmogorov-Smirnov and Kuiper tests of Arrieta-Ibarra et al. (2022).

    Args:
        confidence_level: The level of the bands.
        class_index: The class or label to draw; by default the one with the smallest p-value.
        ax: Where to draw; by default on a new figure.
        label: A name for this model in the legend. Models that share axes get different colours.
        legend: "full" for the name and the model's figures, "label" for the name, or False.
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> figure, ax = plot_cumulative([0.2, 0.4, 0.7, 0.9], [0, 1, 0, 1])
        >>> ax.get_title()
        'Cumulative residuals'
    """
    shared = Options.of("plot_cumulative", options)
    report = ReportMeasure(confidence_level=confidence_level)
    evaluation = report.evaluate(report.samples(shared, preds, target), True, class_index)
    return _draw.cumulative(evaluation, ax, label, legend=legend)


@with_option_docs
def plot_risk_coverage(
    preds: Values,
    target: Values,
    *,
    max_risk: float = 0.05,
    confidence_level: float = 0.95,
    ax: Axes | None = None,
    label: str | None = None,
    legend: Legend = "full",
    **options: Unpack[SharedOptions],
) -> tuple[Figure, Axes]:
    """Draw the share of mistakes against the share that is answered, the most confident first.

    A marker shows the threshold of `selective_report`, and a dashed line `max_risk`.

    Args:
        max_risk: The largest share of the answers that may be wrong.
        confidence_level: The probability that the threshold keeps that promise on new data.
        ax: Where to draw; by default on a new figure.
        label: A name for this model in the legend. Models that share axes get different colours.
        legend: "full" for the name and the model's figures, "label" for the name, or False.
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> figure, ax = plot_risk_coverage([0.2, 0.4, 0.7, 0.9], [0, 1, 0, 1])
        >>> ax.get_title()
        'Risk and coverage'
    """
    shared = Options.of("plot_risk_coverage", options)
    measure = SelectiveMeasure(max_risk, confidence_level)
    report, curve = measure.evaluate(measure.samples(shared, preds, target))
    return _draw.risk_coverage(report, curve, measure.max_risk, Panel(ax, label, legend))


@with_option_docs
def plot_groups(
    preds: Values,
    target: Values,
    groups: Values,
    *,
    group_names: Sequence[GroupName] | None = None,
    robust: bool = False,
    cluster: Values | None = None,
    sample_weight: Values | None = None,
    confidence_level: float = 0.95,
    ax: Axes | None = None,
    **options: Unpack[SharedOptions],
) -> tuple[Figure, Axes]:
    """Draw a row for each group, with its error in points, the interval, its direction and its n.

    The rows follow `group_names` where those are given, so that a drift over months can be seen.
    Otherwise the worst come first, by the interval's lower end. A group is drawn in colour, with
    its direction, if it stands out after Holm's (1979) allowance for the number of groups. The
    error is the square root of `multiscale_ece`. The method is this package's own; see
    docs/methods/groups.md.

    Args:
        groups: The group of each row: strings, integers, booleans or dates.
        group_names: The names of up to 1,000 groups; by default the distinct `groups`, sorted.
        robust: Use `robust_report` in each group, for pixels, tokens and repeated subjects.
        cluster: An id for each row or entry, for those that depend on one another.
        sample_weight: A weight for each row or entry. Only ratios matter.
        confidence_level: The level of the intervals.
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
    measure = GroupMeasure(names, robust, confidence_level=confidence_level, keys=())
    measure = with_group_findings(measure)
    samples = measure.samples(shared, preds, target, groups=groups, **units)
    return _groups.draw(measure.evaluate(samples), ax, worst_first=group_names is None)
