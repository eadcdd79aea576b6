"""Put the findings into plain words."""

import math
from collections.abc import Sequence
from typing import Literal

from .._inputs.options.names import Name
from .._inputs.options.shared import Options
from .._measures.evaluation import Evaluation
from .._measures.group_report import GroupEvaluation
from . import findings
from .findings import Finding, worst_first

# Whether the samples are from before or after a scaler that the callback keeps fitted.
Scaling = Literal["before", "after"] | None

_LISTED = 5
_SLIGHT = 1.0  # points


def summarise(
    evaluation: Evaluation,
    by_group: GroupEvaluation | None = None,
    class_names: Sequence[Name] | None = None,
    scaling: Scaling = None,
) -> str:
    options, level = evaluation.options, evaluation.level
    overall, classes = findings.overall_and_classes(evaluation, class_names)
    groups = findings.of_groups(by_group) if by_group else []
    kind = ("label", "labels") if options.task == "multilabel" else ("class", "classes")
    lines = [
        _verdict(overall, groups),
        *_size(overall, level, f", averaged over the {kind[1]}" if classes else ""),
        *_direction(overall, options),
        *_standing_out(classes, kind, options),
        *_standing_out(groups, ("group", "groups"), options),
        f"Next step: {_next_step(overall, groups, options, scaling)}",
    ]
    return "\n".join(lines)


def direction_words(x: Finding, options: Options) -> str:
    """Such as "overconfident"; empty if the data shows no direction."""
    too_high, too_extreme = x.direction
    confidence = {1: "overconfident", -1: "underconfident", 0: ""}
    if options.top_class:
        if too_extreme and not too_high:
            return f"{confidence[too_extreme]} when surest"
        return confidence[too_high]
    level = {1: "too high", -1: "too low", 0: ""}[too_high]
    if level and too_extreme:
        return f"{confidence[too_extreme]} and on average {level}"
    return level or confidence[too_extreme]


def _points(x: float) -> str:
    return f"{x:.0f}" if x >= 9.95 or x < 0.005 else f"{x:.1f}" if x >= 0.095 else f"{x:.2f}"


def _upper_end(x: Finding) -> str:
    """Rounded up, so that "below" stays true."""
    steps = 1 if x.high > 9.9 else 10 if x.high > 0.09 else 100
    return _points(max(math.ceil(x.high * steps), 1) / steps)


def _interval(x: Finding) -> str:
    return f"{_points(x.low)} to {_upper_end(x)}"


def _verdict(x: Finding, groups: list[Finding]) -> str:
    if x.verdict == "error" and not _is_slight(x):
        return "An error was found: the probabilities do not match how often things happen."
    if x.verdict == "error" and _plainly_off(groups):
        return "An error was found within groups, though it is slight in all the data together."
    if x.verdict == "error":
        return "An error was found, but it is slight: the probabilities are off by under 1 point."
    if any(group.verdict == "error" for group in groups):
        return "An error was found within groups, though it does not show in all the data together."
    if x.verdict == "no error":
        return f"No error was found. If there is one, it is below {_upper_end(x)} points."
    if x.valid and x.high > findings.MAX_BOUND:
        reason = f"an error of up to {_upper_end(x)} points could go unnoticed"
    elif x.valid or x.n < 2:
        reason = f"the number of predictions is only {x.n:,}"
    else:
        reason = f"the {x.n:,} predictions come from too few independent rows or clusters"
    return f"There is too little data to say: {reason}."


def _size(x: Finding, level: float, averaged: str) -> list[str]:
    if not x.valid:
        return []
    guess = "typically" if x.verdict == "error" else "the best guess is"
    return [
        f"Size: {guess} {_points(x.size)} percentage points off{averaged} ({100 * level:g}% "
        f"interval {_interval(x)}), from {x.n:,} predictions."
    ]


def _direction(x: Finding, options: Options) -> list[str]:
    if x.verdict != "error":
        return []
    too_high, too_extreme = x.direction
    gap, reasons = f"{_points(abs(x.bias))} points {'above' if too_high > 0 else 'below'}", []
    if options.top_class and too_high:
        reasons.append(f"On average, the confidence in the top answer is {gap} its accuracy.")
    elif too_extreme:
        side = "0% and 100%" if too_extreme > 0 else "the middle"
        reasons.append(f"The probabilities lie too close to {side}.")
    if too_high and not options.top_class:
        reasons.append(f"On average, the predictions are {gap} the share that came true.")
    return [" ".join([f"Direction: {direction_words(x, options) or 'none is clear'}.", *reasons])]


def _standing_out(found: list[Finding], kind: tuple[str, str], options: Options) -> list[str]:
    found = [x for x in found if x.n]
    if not found:
        return []
    off = worst_first([x for x in found if x.verdict == "error"])
    unsure = sum(x.verdict == "too little data" for x in found)
    line = (
        f"{kind[1].capitalize()}: {len(off) or 'none'} of {len(found):,} "
        f"{'are' if len(off) > 1 else 'is'} off by more than chance explains."
    )
    if unsure:
        line += f" For {unsure:,} there is too little data to say."
    if len(off) > 1:
        line += f" The worst {_LISTED}:" if len(off) > _LISTED else " The worst first:"
    return [line, *(_listed(x, kind[0], options) for x in off[:_LISTED])]


def _listed(x: Finding, kind: str, options: Options) -> str:
    name = repr(x.name) if isinstance(x.name, str) else f"{kind} {x.name}"
    return (
        f"- {name}: {direction_words(x, options) or 'no clear direction'}, {_points(x.size)} "
        f"points off ({_interval(x)}), from {x.n:,} predictions."
    )


def _next_step(x: Finding, groups: list[Finding], options: Options, scaling: Scaling) -> str:
    off = _plainly_off(groups)
    mendable = x.verdict == "error" and any(x.direction) and scaling != "after"
    opposed = any(_opposed(a, b) for a in off for b in (x, *off))
    if off and (not mendable or opposed or any(group.low > 2 * x.high for group in off)):
        return (
            "one temperature cannot mend errors that differ between groups. Fit one for each group "
            "with fit_temperature, on held-out data."
        )
    if scaling == "before":
        return (
            "these figures are from before the scaler, which now holds a fitted temperature. "
            "Run trainer.test on other data to see what is left."
        )
    if x.verdict == "too little data":
        return "evaluate on more data that the model was not trained on."
    if x.verdict == "no error" or (_is_slight(x) and not off):
        return f"none is needed, unless an error of {_upper_end(x)} points matters to you."
    if mendable:
        fit = "a temperature" if options.task == "multiclass" else "a temperature and a shift"
        return (
            f"fit {fit} on held-out data, with fit_temperature or the callback's scaler option, "
            "and check again."
        )
    if scaling == "after" and any(x.direction):
        return (
            "the scaler left this error. Fit it again with trainer.validate, on more held-out data "
            "that is like this data. If the error stays, try a more flexible method, such as "
            "scikit-learn's isotonic calibration."
        )
    return (
        "a temperature is unlikely to mend this. See where the error lies with plot_reliability, "
        "and try a more flexible method, such as scikit-learn's isotonic calibration."
    )


def _plainly_off(groups: list[Finding]) -> list[Finding]:
    return [x for x in groups if x.verdict == "error" and not _is_slight(x)]


def _is_slight(x: Finding) -> bool:
    """An estimate near 0 is not enough, if the data leaves room for a large error."""
    return x.size < _SLIGHT and x.high < 5 * _SLIGHT


def _opposed(a: Finding, b: Finding) -> bool:
    return any(x * y < 0 for x, y in zip(a.direction, b.direction, strict=True))
