"""`GroupReport` is the metric class for `group_report`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from torch import Tensor
from typing_extensions import Unpack

from .._inputs.batch.conversion import Values
from .._inputs.batch.groups import GroupNames
from .._inputs.options.docs import with_option_docs
from .._inputs.options.names import Name, class_names_of
from .._measures.binned_ece import Bins
from .._measures.group_report import GroupMeasure
from .._summary.statistics import with_group_findings
from .._summary.summarise import summarise
from .base import CalibrationMetric, MetricOptions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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

        The state holds no logits. So a binary or multilabel fit's gain is estimated, and for a
        multiclass task no fit is tried. The wording may change in any release.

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
