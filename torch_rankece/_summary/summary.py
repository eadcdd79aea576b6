"""Gather a case from samples, and have it put into words."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from typing_extensions import Unpack

from .._fit.sample import FitStore
from .._inputs.conversion import Values
from .._inputs.ids import GroupNames, Name, class_names_of
from .._inputs.options import Options, SharedOptions, with_option_docs
from .._inputs.shapes import is_robust
from .._reports.group_report import GroupMeasure, report_type
from .._state.buckets import BucketStore
from .._state.grouped import GroupedStore
from .._state.samples import Samples
from .._stats.measure import Measure
from .._warnings import Warned
from . import wording
from .advice import Case, ScalerState
from .findings import (
    class_cutoff,
    of_groups,
    overall_and_classes,
    with_findings,
    with_group_findings,
)
from .trials import sample_store, try_fits


def summarise(
    samples: Samples[Any],
    level: float,
    class_names: Sequence[Name] | None = None,
    predictions: Samples[FitStore] | None = None,
    *,
    in_trainer: bool = False,
    scaler: ScalerState | None = None,
) -> str:
    """Return the summary of a report's samples, which may be robust and may have groups.

    Where those samples do not hold all that a fit needs, one is tried on any `predictions`.
    """
    options, store, pooled, by_group = samples.options, samples.store, samples, None
    robust = isinstance(store.ungrouped if isinstance(store, GroupedStore) else store, BucketStore)
    if isinstance(store, GroupedStore):
        measure = GroupMeasure(store.groups, robust, confidence_level=level, keys=())
        by_group = with_group_findings(measure).evaluate(samples)
        pooled = samples._replace(store=store.ungrouped, data=store.pooled(samples.checked_data()))
    report = report_type(robust)(confidence_level=level, keys=())
    evaluation = with_findings(report, class_cutoff(options, level)).evaluate(pooled)
    values = evaluation.results.values

    # The whole data and the groups share the chance of a false alarm.
    alpha = (1 - level) / (1 if by_group is None else 2)
    overall, classes = overall_and_classes(evaluation, class_names, alpha)
    groups = [] if by_group is None else of_groups(by_group, alpha)
    if by_group is not None and any(x.verdict == "error" for x in (overall, *groups)):
        # The alarm is raised already, so the groups can be counted as their own report counts them.
        groups = of_groups(by_group, 1 - level)
    trials = try_fits(
        samples, predictions, robust or samples.entries_per_row > 1, groups, overall.n
    )
    if options.per_class and trials.mistakes and trials.mistakes.is_rare:
        overall = replace(overall, counts=trials.mistakes)
    # A report of the top answer does not know the labels, and labels of one kind are not unusual
    # in a multilabel task.
    always = (values["seen"] == 1).any() or (options.task == "binary" and values["seen"][0] == 0)
    knows_labels = options.task != "multilabel" and not options.top_class
    case = Case(
        overall,
        classes,
        groups,
        trials,
        alpha,
        options,
        level,
        class_names,
        weighted=bool(values["weighted"].any()),
        dependent_rows=robust and bool((values["dependent"] > 0).any()),
        entries_per_row=1 if robust else samples.entries_per_row,
        same_label=bool(knows_labels and always) or trials.same_label,
        in_trainer=in_trainer,
        scaler=scaler,
    )
    return wording.text(case)


@with_option_docs
def calibration_summary(
    preds: Values,
    target: Values,
    groups: Values | None = None,
    *,
    group_names: Sequence[Name] | None = None,
    class_names: Sequence[Name] | dict[int, str] | None = None,
    robust: bool = False,
    cluster: Values | None = None,
    sample_weight: Values | None = None,
    confidence_level: float = 0.95,
    **options: Unpack[SharedOptions],
) -> str:
    """Say in a few plain lines whether the model is off, how far, which way, where, and what to do.

    There are three verdicts: an error was found; none was, and it is below so many points; or there
    is too little data to say. The fit of `fit_calibration` is tried on this data, and is advised
    only if it helps on held-out rows. Beyond 100 classes only a temperature is tried, and beyond
    100 labels nothing. The wording may change in any release, so programs should read the keys of
    the reports.

    The rules behind the verdicts and the advice are this package's own; see docs/methods/groups.md.

    Args:
        groups: The group of each row: strings, integers, booleans or dates. The groups that stand
            out are then listed.
        group_names: The names of up to 1,000 groups; by default the distinct `groups`, sorted.
        class_names: The names of the classes, as a list or a dict such as `id2label`.
        robust: Use `robust_report`, for pixels, tokens and repeated subjects.
        cluster: An id for each row or entry, for those that depend on one another. It implies
            `robust`.
        sample_weight: A weight for each row or entry. Only ratios matter. It implies `robust`.
        confidence_level: The level of the intervals. With α = 1 - level, an error is found if the
            report's p-value is below α, or if a fit's held-out likelihood ratio is above 1 / α (1 /
            α² if it gains under 1% of the log loss). With groups, α is halved.
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> preds, target = [0.1] * 500 + [0.9] * 500, [0, 0, 0, 0, 1] * 100 + [1, 1, 1, 1, 0] * 100
        >>> print(calibration_summary(preds, target))  # doctest: +ELLIPSIS
        An error was found: the probabilities do not match how often things happen.
        Size: about 9.8 percentage points (root mean square, 95% interval 7.3 to 13), from ...
        Direction: overconfident. High predictions differ from low ones less than the model says...
        Next step: call calibrate with the model and with data that it was not trained on, ...
    """
    shared = replace(Options.of("calibration_summary", options), average="macro")
    classes = class_names_of(shared, class_names)
    units = {"cluster": cluster, "sample_weight": sample_weight}
    robust = is_robust(robust, **units)
    measure: Measure[Any] = report_type(robust)(confidence_level=confidence_level)
    if groups is None and group_names is not None:
        raise ValueError("group_names was given without groups. Pass the group of each row too.")
    with Warned().active():  # What holds for the groups and for all the data is said once.
        if groups is not None:
            names, units["groups"] = GroupNames.read(groups, group_names)
            measure = GroupMeasure(names, robust)
        batch, store = measure.batch(shared, preds, target, **units), sample_store(shared)
        kept = Samples(shared, store, batch.preds.device).add(batch) if store else None
        return summarise(measure.samples_of(shared, batch), confidence_level, classes, kept)
