"""The report for each group of samples."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._inputs.batch import Batch
from .._inputs.conversion import Values, tensor_without_wait
from .._inputs.ids import GroupName, GroupNames
from .._inputs.options import Options, SharedOptions, check_flag, where_taken, with_option_docs
from .._inputs.shapes import arrange_with_units, is_robust
from .._inputs.values import UnknownGroupError, validated
from .._state.grouped import GroupedStore, grouped_store
from .._state.samples import Samples
from .._stats.adaptive import AdaptiveTest
from .._stats.binned_ece import Bins, check_total_bins
from .._stats.measure import Measure, Results, concatenate
from .._stats.multiscale_ece import MULTISCALE_KEYS
from .._stats.null import holm
from .._warnings import listed, warn, warn_once
from .calibration_report import ReportMeasure
from .evaluation import ADJUSTED, Evaluation, Report
from .robust_report import RobustMeasure

PER_GROUP_KEYS = (*MULTISCALE_KEYS, "bias", "ece", "brier", "pvalue", "n", ADJUSTED)
OVERALL_KEYS = ("group_pvalue", "group_multiscale_ece")


def report_type(robust: bool) -> type[Report]:
    check_flag("robust", robust)
    return RobustMeasure if robust else ReportMeasure


@dataclass(frozen=True)
class GroupEvaluation(Evaluation):
    """An evaluation whose statistics have the shape (groups, problems)."""

    groups: GroupNames
    weights: Tensor | None  # each group's total weight, in a robust report

    def columns(self) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """Return the figures that have a value for each group, and the overall figures."""
        found, overall, weight = self._unmoved_values(), {}, self.weights
        if "pvalue" in found:
            found[ADJUSTED] = holm(found["pvalue"])
            least = found[ADJUSTED].nan_to_num(2).min()
            overall["group_pvalue"] = least.where(least <= 1, torch.nan)
        if "multiscale_ece" in found:
            error = self.results.unmoved().mean("multiscale_ece")  # not yet clamped at 0
            weight = found["n"] if weight is None else weight / weight.max()
            mean = (weight * error).nansum() / (weight * ~error.isnan()).sum()
            overall["group_multiscale_ece"] = mean.clamp(min=0)
        columns = {key: found[key] for key in PER_GROUP_KEYS if key in found}
        return self._moved(columns), self._moved(overall)


class GroupMeasure(Measure[GroupedStore]):
    def __init__(
        self,
        groups: GroupNames,
        robust: bool,
        n_bins: Bins = 15,
        confidence_level: float = 0.95,
        keys: Collection[str] = (*PER_GROUP_KEYS, *OVERALL_KEYS),
    ) -> None:
        known = (*PER_GROUP_KEYS, *OVERALL_KEYS)
        needed = {key.removeprefix("group_") for key in keys if key in known}
        self.groups, self.robust = groups, robust
        self.report = report_type(robust)(n_bins, confidence_level, {"n", *needed})

    def store(self, options: Options, resolution: int | None = None) -> GroupedStore:
        if options.unaveraged:
            raise ValueError(
                "average=None does not go with groups, whose figures are averaged over the "
                "classes. Leave average out. For one class's figures, pass its column as a binary "
                "task."
            )
        check_total_bins(self.report.rule, options, groups=len(self.groups))
        return grouped_store(self.report.store(options, resolution), self.groups)

    def batch(self, options: Options, preds: Any, target: Any, **units: Any) -> Batch:
        groups = units.pop("groups")
        group = self.groups.indices(groups, validate=False)
        given = [name for name, x in units.items() if x is not None]
        if given and not self.robust:
            raise ValueError(f"This GroupReport was made without robust. {where_taken(*given)}")
        batch = arrange_with_units(options, preds, target, group=group, **units)
        try:  # Groups on an accelerator are checked with the batch, so that it waits only once.
            return validated(options, batch, None if group.is_cpu else len(self.groups))
        except UnknownGroupError:
            self.groups.indices(groups, validate=True)  # to name the unknown entry
            raise

    def value(self, samples: Samples[GroupedStore]) -> dict[str, Tensor]:
        """Return the figures as a flat dict, with the group's name in each of its keys."""
        columns, overall = self.evaluate(samples).columns()
        return {
            f"{key}_group_{name}": value
            for key, column in columns.items()
            for name, value in zip(self.groups.names, column.unbind(), strict=True)
        } | overall

    def evaluate(self, samples: Samples[GroupedStore]) -> GroupEvaluation:
        problems, order, parts = samples.options.num_problems, [], []
        data, report = samples.checked_data(), self.report
        for groups, store, own in samples.store.subsets(data):
            subset = Samples(samples.options, store, samples.device, samples.on_cpu, own)
            test = AdaptiveTest(cutoff=0 if problems > 1 else 1, families=len(groups))
            parts += [found for _, found in report.statistics(subset, test)]
            order += [group * problems + problem for problem in range(problems) for group in groups]
        row = tensor_without_wait(order, torch.int64, samples.compute_device).argsort()
        values = {name: x[row].view(-1, problems) for name, x in concatenate(parts).items()}
        if unknown := int(values["n"][-1].max()):
            raise ValueError(
                f"groups held {unknown:,} entries that are not among group_names. Add them to "
                "group_names. A GroupReport with validate_args=True names the first such entry."
            )
        results = Results(samples, {name: x[:-1] for name, x in values.items()})
        self._warn_of_short_groups(results.n.tolist())
        report.warn_if_invalid(results)
        weights = samples.store.weights(data)
        return GroupEvaluation(
            report.keys, report.rule, report.level, results, None, self.groups, weights
        )

    def _warn_of_short_groups(self, n: list[float]) -> None:
        single = [name for name, size in zip(self.groups.names, n, strict=True) if size == 1]
        if not any(n):
            warn("Calibration needs at least two samples; got 0, so the result is NaN.")
        elif single:
            warn_once(
                "groups of one",
                f"Calibration needs at least two samples; the groups {listed(single)} have one, so "
                "they are NaN and left out of the overall figures.",
            )


@with_option_docs
def group_report(
    preds: Values,
    target: Values,
    groups: Values,
    *,
    group_names: Sequence[GroupName] | None = None,
    robust: bool = False,
    cluster: Values | None = None,
    sample_weight: Values | None = None,
    n_bins: Bins = 15,
    confidence_level: float = 0.95,
    **options: Unpack[SharedOptions],
) -> dict[str, Tensor]:
    """Compute the main figures for each group, such as a hospital, a language or a subject.

    A model can be calibrated overall and off within every group. Rank the groups by
    `multiscale_ece_low`, since the estimate itself favours small ones. Groups are not clusters: a
    `cluster` only says which rows depend on one another, and gets no figures of its own.

    The method is this package's own, with Holm's (1979) adjustment; see docs/methods/groups.md.

    Args:
        groups: The group of each row: strings, integers, booleans or dates. A date, a timestamp or
            a pandas Period is named by its ISO text, such as "2025-03-01" or "2025-03". Where
            `group_names` are strings or dates, an integer is an index into them.
        group_names: The names of up to 1,000 groups; by default the distinct `groups`, sorted.
        robust: Use `robust_report` in each group, for pixels, tokens and repeated subjects.
        cluster: An id for each row or entry, for those that depend on one another. It implies
            `robust`.
        sample_weight: A weight for each row or entry. Only ratios matter. It implies `robust`.
        n_bins: The bins of `ece`.
        confidence_level: The level of the intervals.
        preds, target, **options: See `torch_rankece.functional`.

    Returns:
        A flat dict. `{key}_group_{name}` is the report's value on that group alone, for
        `multiscale_ece` with its `_low` and `_high`, `bias`, `ece`, `brier`, `pvalue` and `n`. An
        empty group has n = 0 and NaN. `pvalue_adjusted_group_{name}` allows for the number of
        groups by Holm's method, and `group_pvalue` is the least of those. `group_multiscale_ece` is
        the mean error, with the groups weighted by their size or weight.

    Example:
        >>> target = [1] * 80 + [0] * 20 + [1] * 40 + [0] * 60
        >>> report = group_report([0.6] * 200, target, ["north"] * 100 + ["south"] * 100)
        >>> print(f"{report['bias_group_north']:.1f} {report['bias_group_south']:.1f}")
        -0.2 0.2
    """
    shared = Options.of("group_report", options)
    names, groups = GroupNames.read(groups, group_names)
    units = {"cluster": cluster, "sample_weight": sample_weight}
    measure = GroupMeasure(names, is_robust(robust, **units), n_bins, confidence_level)
    return measure.value(measure.samples(shared, preds, target, groups=groups, **units))
