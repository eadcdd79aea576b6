"""The measure of the report for each group."""

from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor

from .._inputs.batch.conversion import tensor_without_wait
from .._inputs.batch.groups import GroupNames, read_groups
from .._inputs.batch.shapes import Batch
from .._inputs.batch.units import arrange_with_units, warn_of_dependence
from .._inputs.options.arguments import check_flag
from .._inputs.options.shared import Options
from .._state.samples import Samples, validated
from .._state.stores.grouped import GroupedStore, grouped_store
from .._stats.hypothesis_tests.holm import holm
from .._warnings import warn, warn_once
from .binned_ece import Bins
from .calibration_report import ReportMeasure
from .multiscale_ece import MULTISCALE_KEYS
from .report import ADJUSTED, Report, Source, Statistics
from .results import Results, concatenate
from .robust_report import RobustMeasure

PER_GROUP_KEYS = (*MULTISCALE_KEYS, "bias", "ece", "brier", "pvalue", "n", ADJUSTED)
OVERALL_KEYS = ("group_pvalue", "group_multiscale_ece")


def report_type(robust: bool) -> type[Report]:
    check_flag("robust", robust)
    return RobustMeasure if robust else ReportMeasure


class GroupMeasure:
    def __init__(
        self,
        groups: GroupNames,
        robust: bool,
        n_bins: Bins,
        confidence_level: float,
        keys: Collection[str] = (*PER_GROUP_KEYS, *OVERALL_KEYS),
    ) -> None:
        needed = {
            key.removeprefix("group_") for key in keys if key in PER_GROUP_KEYS + OVERALL_KEYS
        }
        self.groups, self.robust = groups, robust
        self.report = report_type(robust)(n_bins, confidence_level, {"n", *needed})

    def store(self, options: Options, resolution: int | None = None) -> GroupedStore:
        if options.unaveraged:
            raise ValueError(
                "average=None does not go with groups, whose figures are averaged over the "
                "classes. Leave average out. For one class's figures, pass its column as a binary "
                "task."
            )
        return grouped_store(self.report.store(options, resolution), self.groups)

    def arrange(
        self, options: Options, preds: Any, target: Any, groups: Any, cluster: Any, weight: Any
    ) -> Batch:
        if not self.robust and (cluster is not None or weight is not None):
            raise ValueError("cluster and sample_weight need GroupReport(robust=True).")
        group = self.groups.indices(groups, options.validate_args)
        return arrange_with_units(options, preds, target, cluster, weight, group)

    def value(self, samples: Samples) -> dict[str, Tensor]:
        """Flat, with the group's name in each key."""
        columns, overall = self.columns(samples)
        return {
            f"{key}_group_{name}": value
            for key, column in columns.items()
            for name, value in zip(self.groups.names, column.unbind(), strict=True)
        } | overall

    def columns(self, samples: Samples) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """The keys that have a value for each group, and the overall ones."""
        assert isinstance(samples.store, GroupedStore)
        results = self.results(samples)
        self._warn_of_short_groups(results.n.tolist())
        found, overall = self.report.aggregate(results), {}
        if "pvalue" in found:
            found[ADJUSTED] = holm(found["pvalue"])
            least = found[ADJUSTED].nan_to_num(2).min()
            overall["group_pvalue"] = least.where(least <= 1, torch.nan)
        if "multiscale_ece" in found:
            error = results.mean("multiscale_ece")  # not yet raised to 0
            weight = samples.store.weights(samples.checked_data())
            weight = (
                found["n"] if weight is None else samples.to_result_device(weight / weight.max())
            )
            mean = (weight * error).nansum() / (weight * ~error.isnan()).sum()
            overall["group_multiscale_ece"] = mean.clamp(min=0)
        return {key: found[key] for key in PER_GROUP_KEYS if key in found}, overall

    def results(
        self, samples: Samples, more: Callable[[Source], Statistics] = lambda source: {}
    ) -> Results:
        """The report's statistics and `more`, each of shape (groups, problems)."""
        assert isinstance(samples.store, GroupedStore)
        problems, order, parts = samples.options.num_problems, [], []
        for groups, store, data in samples.store.subsets(samples.checked_data()):
            subset = samples._replace(store=store, data=data, unchecked=[])
            parts += [x | more(source) for source, x in self.report.statistics(subset, False)]
            order += [group * problems + problem for problem in range(problems) for group in groups]
        row = tensor_without_wait(order, torch.int64, samples.compute_device).argsort()
        values = {name: x[row].view(-1, problems) for name, x in concatenate(parts).items()}
        if unknown := int(values["n"][-1].max()):
            raise ValueError(
                f"groups held {unknown:,} entries that are not among group_names. To see which, "
                "leave validate_args at True."
            )
        return Results(samples, {name: x[:-1] for name, x in values.items()}, quiet=True)

    def _warn_of_short_groups(self, n: list[float]) -> None:
        single = [name for name, size in zip(self.groups.names, n, strict=True) if size == 1]
        if not any(n):
            warn("Calibration needs at least two samples; got 0, so the result is NaN.")
        elif single:
            warn_once(
                "groups of one",
                f"Calibration needs at least two samples; the groups {single!r:.200} have one, so "
                "they are NaN and left out of the overall figures.",
            )


def grouped_samples(
    options: Options,
    data: tuple[Any, Any, Any, Any, Any],
    group_names: Any,
    robust: bool,
    n_bins: Bins,
    confidence_level: float,
) -> tuple[GroupMeasure, Samples, Batch]:
    """For the functions, from `preds`, `target`, `groups`, `cluster` and `sample_weight`."""
    preds, target, groups, cluster, sample_weight = data
    groups = read_groups(groups)
    check_flag("robust", robust)
    robust = robust or cluster is not None or sample_weight is not None
    names = GroupNames.found_in(groups) if group_names is None else GroupNames.of(group_names)
    measure = GroupMeasure(names, robust, n_bins, confidence_level)
    store = measure.store(options)
    batch = measure.arrange(options, preds, target, groups, cluster, sample_weight)
    batch = validated(options, batch)
    if not robust and batch.entries_per_row > 1:
        warn_of_dependence(batch.entries_per_row)
    return measure, Samples(options, store, batch.preds.device).add(batch), batch
