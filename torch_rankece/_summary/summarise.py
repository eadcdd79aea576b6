"""The summary's one entry point, which gathers a case from samples and has it put into words."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from .._fitting.sample import FitStore, Sampled
from .._inputs.options.names import Name
from .._measures.group_report import GroupMeasure, report_type
from .._state.samples import Samples
from .._state.stores.folds import FoldStore
from .._state.stores.grouped import GroupedStore
from . import findings, wording
from .advice import Case, ScalerState, Setting
from .statistics import class_cutoff, with_findings, with_group_findings
from .trials import Trials, of_report, of_sample


def summarise(
    samples: Samples[Any],
    level: float,
    class_names: Sequence[Name] | None = None,
    predictions: Samples[FitStore] | None = None,
    *,
    clustered: bool = False,
    in_trainer: bool = False,
    scaler: ScalerState | None = None,
) -> str:
    """Return the summary of a report's samples, which may be robust and may have groups.

    A fit is tried on `predictions` if they were kept, with whole units in each fold if `clustered`.
    """
    options, store, by_group = samples.options, samples.store, None
    robust = isinstance(store.ungrouped if isinstance(store, GroupedStore) else store, FoldStore)
    if isinstance(store, GroupedStore):
        measure = GroupMeasure(store.groups, robust, confidence_level=level, keys=())
        by_group = with_group_findings(measure).evaluate(samples)
        samples = samples._replace(store=store.ungrouped, data=store.pooled(samples.checked_data()))
    report = report_type(robust)(confidence_level=level, keys=())
    evaluation = with_findings(report, class_cutoff(options, level)).evaluate(samples)
    values, multiclass = evaluation.results.values, options.task == "multiclass"

    # The whole data and the groups share the chance of a false alarm.
    alpha = (1 - level) / (1 if by_group is None else 2)
    overall, classes = findings.overall_and_classes(evaluation, class_names, alpha)
    groups = [] if by_group is None else findings.of_groups(by_group, alpha)
    trials = None
    if predictions is not None:
        trials = of_sample(Sampled.of(predictions), clustered, groups if multiclass else None)
    if not multiclass:
        estimated = of_report(evaluation, by_group, groups)
        trials = Trials((trials or estimated).shared, estimated.by_group)
    elif options.per_class and trials and trials.mistakes and trials.mistakes.is_rare(overall.n):
        overall = replace(overall, counts=trials.mistakes)
    # A report of the top answer does not know the labels, and labels of one kind are not unusual
    # in a multilabel task.
    always = (values["seen"] == 1).any() or (options.task == "binary" and values["seen"][0] == 0)
    knows_labels = options.task != "multilabel" and not options.top_class
    setting = Setting(
        options=options,
        level=level,
        class_names=class_names,
        weighted=bool(values["weighted"].any()),
        dependent_rows=robust and bool((values["dependent"] > 0).any()),
        entries_per_row=1 if robust else samples.entries_per_row,
        same_label=bool(knows_labels and always) or bool(trials and trials.same_label),
        in_trainer=in_trainer,
        scaler=scaler,
    )
    return wording.text(Case(overall, classes, groups, trials, alpha, setting))
