"""The metric classes of the reports, with their summaries and diagrams."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

from torch import Tensor
from typing_extensions import Unpack

from .._inputs.conversion import Values
from .._inputs.ids import GroupNames, Name, class_names_of
from .._inputs.options import with_option_docs
from .._reports.calibration_report import ReportMeasure
from .._reports.evaluation import Report
from .._reports.group_report import GroupMeasure
from .._reports.reliability import Table, reliability_rows
from .._reports.robust_report import RobustMeasure
from .._stats.binned_ece import Bins, Strategy
from .._summary.findings import with_group_findings
from .._summary.summary import summarise
from .base import CalibrationMetric, MetricOptions

if TYPE_CHECKING:
    from ..plot._panel import Axes, Figure, Legend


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

        A binary or multilabel state holds every prediction, so the fit is tried as the function
        tries it. A multiclass or robust state does not, nor does one with `resolution`, and the
        summary then says that no fit was tried. The wording may change in any release.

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

    def reliability_table(
        self, *, strategy: Strategy = "uniform", class_index: int | None = None
    ) -> Table:
        """Return the bins that the function `reliability_table` does. Every rank must call it.

        Args:
            strategy: "uniform" widths of the bins, or "quantile" for equal counts.
            class_index: The class or label to bin; by default the one with the smallest p-value.

        Example:
            >>> from torch_rankece import CalibrationReport
            >>> report = CalibrationReport(n_bins=2)
            >>> report.update([0.2, 0.4, 0.7, 0.9], [0, 1, 1, 1])
            >>> [row["observed"] for row in report.reliability_table()]
            [0.5, 1.0]
        """
        evaluation = self._on_samples(self._measure.evaluate, True, class_index)
        return reliability_rows(evaluation, strategy)

    def plot_reliability(
        self,
        *,
        strategy: Strategy = "uniform",
        class_index: int | None = None,
        ax: "Axes | None" = None,
        label: str | None = None,
        legend: "Legend" = "full",
    ) -> "tuple[Figure, Axes]":
        """Draw what `torch_rankece.plot.plot_reliability` does. Every rank must call it.

        The error bars of `RobustReport` hold for clusters and weights.

        Args:
            strategy: "uniform" widths of the bins, or "quantile" for equal counts.
            class_index: The class or label to draw; by default the one with the smallest p-value.
            ax: Where to draw; by default on a new figure.
            label: A name for this model in the legend. Models on the same axes differ in colour.
            legend: "full" for the name and the model's figures, "label" for the name, or False.

        Example:
            >>> from torch_rankece import CalibrationReport
            >>> report = CalibrationReport()
            >>> report.update([0.2, 0.4, 0.7, 0.9], [0, 1, 0, 1])
            >>> figure, ax = report.plot_reliability()
        """
        from ..plot import _draw

        evaluation = self._on_samples(self._measure.evaluate, True, class_index)
        return _draw.reliability(evaluation, strategy, ax, label, legend=legend)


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
        self,
        *,
        class_index: int | None = None,
        ax: "Axes | None" = None,
        label: str | None = None,
        legend: "Legend" = "full",
    ) -> "tuple[Figure, Axes]":
        """Draw what `torch_rankece.plot.plot_cumulative` does. Every rank must call it.

        Args:
            class_index: The class or label to draw; by default the one with the smallest p-value.
            ax: Where to draw; by default on a new figure.
            label: A name for this model in the legend. Models on the same axes differ in colour.
            legend: "full" for the name and the model's figures, "label" for the name, or False.

        Example:
            >>> report = CalibrationReport()
            >>> report.update([0.2, 0.4, 0.7, 0.9], [0, 1, 0, 1])
            >>> figure, ax = report.plot_cumulative()
        """
        from ..plot import _draw

        evaluation = self._on_samples(self._measure.evaluate, True, class_index)
        return _draw.cumulative(evaluation, ax, label, legend=legend)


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


@with_option_docs
class GroupReport(CalibrationMetric[GroupMeasure]):
    """Accumulate the figures of `group_report` for each hospital, language or other group.

    The state is 8 bytes a float32 sample, and all groups are synced together. With `resolution` or
    `robust`, each group has a state of constant size, and together they may take up to 3 GiB.

    The method is this package's own, with Holm's (1979) adjustment; see docs/methods/groups.md.

    Args:
        group_names: At most 1,000 strings, integers or booleans, in the same order on every rank.
        robust: Use `RobustReport` in each group. `cluster` and `sample_weight` need it.
        n_bins: The bins of `ece`.
        confidence_level: The level of the intervals.
        **options: As in `RankECE`.

    Example:
        >>> metric = GroupReport(group_names=["north", "south"])
        >>> metric.update([0.6] * 100, [1] * 80 + [0] * 20, ["north"] * 100)
        >>> report = metric.compute()
        >>> print(f"{report['bias_group_north']:.1f} {report['n_group_south']:.0f}")
        -0.2 0
    """

    higher_is_better = None

    def __init__(
        self,
        *,
        group_names: Sequence[Name],
        robust: bool = False,
        n_bins: Bins = 15,
        confidence_level: float = 0.95,
        **options: Unpack[MetricOptions],
    ) -> None:
        self._measure = GroupMeasure(GroupNames.of(group_names), robust, n_bins, confidence_level)
        super().__init__(**options)

    def update(  # type: ignore[override]
        self,
        preds: Tensor,
        target: Tensor,
        groups: Values,
        cluster: Values | None = None,
        sample_weight: Tensor | None = None,
    ) -> None:
        """Add a batch, with the group of each row. If it is refused, the state stays as it was.

        Args:
            preds: Probabilities, or logits with `from_logits`.
            target: The true labels.
            groups: For each row, one of `group_names`, or an index into them if they are strings.
            cluster: An id for each row or entry, an integer or a string. Entries with the same id
                may depend on one another.
            sample_weight: A weight for each row or entry. Only ratios matter, and 0 drops an entry.

        Example:
            >>> GroupReport(group_names=["north", "south"]).update([0.2, 0.7], [0, 1], [1, 0])
        """
        self._add(preds, target, groups=groups, cluster=cluster, sample_weight=sample_weight)

    def summary(self, *, class_names: Sequence[Name] | dict[int, str] | None = None) -> str:
        """Return a summary like `calibration_summary`'s. Every rank must call it.

        A binary or multilabel state holds every prediction, so the fit is tried as the function
        tries it. A multiclass or robust state does not, nor does one with `resolution`, and the
        summary then says that no fit was tried. The wording may change in any release.

        Args:
            class_names: The names by which a classwise or multilabel task's classes are listed.

        Example:
            >>> metric = GroupReport(group_names=["north", "south"])
            >>> metric.update([0.6] * 200, [1] * 120 + [0] * 80, ["north"] * 100 + ["south"] * 100)
            >>> print(metric.summary())  # doctest: +ELLIPSIS
            An error was found within groups, ...
        """
        names = class_names_of(self._options, class_names)
        return self._on_samples(summarise, self._measure.report.level, names)

    def plot_groups(self, *, ax: "Axes | None" = None) -> "tuple[Figure, Axes]":
        """Draw what `torch_rankece.plot.plot_groups` does. Every rank must call it.

        Args:
            ax: Where to draw; by default on a new figure.

        Example:
            >>> metric = GroupReport(group_names=["north", "south"])
            >>> metric.update([0.2, 0.4, 0.7, 0.9], [0, 1, 0, 1], [0, 0, 1, 1])
            >>> figure, ax = metric.plot_groups()
        """
        from ..plot import _groups

        return _groups.draw(self._on_samples(with_group_findings(self._measure).evaluate), ax)
