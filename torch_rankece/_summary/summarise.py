"""The summary's one entry point, which gathers a case from samples and has it put into words."""

from collections.abc import Sequence
from typing import Any

from .._inputs.options.names import Name
from .._measures.group_report import GroupMeasure, report_type
from .._state.samples import Samples
from .._state.stores.folds import FoldStore
from .._state.stores.grouped import GroupedStore
from .._state.stores.logit_sample import LogitSampleStore
from . import findings, wording
from .advice import Case, Setting
from .multiclass_trials import of_multiclass
from .next_step import ScalerState
from .statistics import class_cutoff, with_findings, with_group_findings
from .trials import of_binary


def summarise(
    samples: Samples[Any],
    level: float,
    class_names: Sequence[Name] | None = None,
    logits: Samples[LogitSampleStore] | None = None,
    scaler: ScalerState | None = None,
) -> str:
    """Return the summary of the samples of a report, which may be robust and may have groups."""
    options, store, by_group = samples.options, samples.store, None
    robust = isinstance(store.ungrouped if isinstance(store, GroupedStore) else store, FoldStore)
    if isinstance(store, GroupedStore):
        measure = GroupMeasure(store.groups, robust, confidence_level=level, keys=())
        by_group = with_group_findings(measure).evaluate(samples)
        samples = samples._replace(store=store.ungrouped, data=store.pooled(samples.checked_data()))
    report = report_type(robust)(confidence_level=level, keys=())
    evaluation = with_findings(report, class_cutoff(options, level)).evaluate(samples)
    values = evaluation.results.values

    # The whole data and the groups share the chance of a false alarm.
    alpha = (1 - level) / (1 if by_group is None else 2)
    overall, classes = findings.overall_and_classes(evaluation, class_names, alpha)
    groups, trials = [] if by_group is None else findings.of_groups(by_group, alpha), None
    if options.task != "multiclass":
        trials = of_binary(evaluation, by_group)
    elif logits is not None:
        trials = of_multiclass(logits, robust, by_group=by_group is not None)
    setting = Setting(
        options=options,
        level=level,
        class_names=class_names,
        weighted=bool(values["weighted"].any()),
        dependent_rows=robust and bool((values["dependent"] > 0).any()),
        entries_per_row=1 if robust else samples.entries_per_row,
        shift=float(values["shift"][0]),
    )
    return wording.text(Case(overall, classes, groups, trials, alpha, setting), scaler)
