"""Put the findings of a report into plain words."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from typing_extensions import Unpack

from .._fitting.fit import Form
from .._inputs.batch.conversion import Values
from .._inputs.batch.groups import GroupNames
from .._inputs.batch.units import is_robust
from .._inputs.options.docs import with_option_docs
from .._inputs.options.names import Name, class_names_of
from .._inputs.options.shared import Options, SharedOptions
from .._measures.group_report import GroupMeasure, report_type
from .._measures.measure import Measure
from .._state.samples import Samples
from .._summary.summarise import summarise
from .._summary.trials import sample_store
from .._warnings import Warned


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
    only if it helps on held-out rows. Beyond 100 classes only a temperature is tried. The wording
    may change in any release, so programs should read the keys of the reports.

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
        Direction: overconfident. High predictions differ from low ones less than the model says.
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
        samples, clustered = measure.samples_of(shared, batch), Form.of(batch).clustered
        return summarise(samples, confidence_level, classes, kept, clustered=clustered)
