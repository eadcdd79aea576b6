"""Put the findings into plain words.

People search their logs for the first line's words, which so must stay: "An error was found", "No
error was found", "too little data" and "slight".
"""

from collections.abc import Sequence

from .._inputs.ids import Name
from .._inputs.options import Options
from . import numbers
from .advice import Case, Setting
from .findings import MAX_BOUND, MIN_SAMPLES, Finding, clearest_first
from .next_step import next_step

_LISTED = 3  # So many classes or groups keep the summary to about six lines.


def text(case: Case) -> str:
    setting = case.setting
    options, entries = setting.options, setting.entries_per_row
    kind = ("label", "labels") if options.task == "multilabel" else ("class", "classes")
    if setting.dependent_rows:
        return (
            "There is too little data to say: neighbouring rows depend on one another, so they are "
            "worth fewer than they seem.\nNext step: pass the id of each row's image, patient or "
            "sequence as cluster, or give a single image a first dimension, as image[None]."
        )
    lines = [
        _verdict(case, options),
        _size(case, kind[1]),
        _direction(case),
        _class_bias(case, setting.class_names),
        *([] if case.biased else _standing_out(case.classes, kind, setting)),
        *_groups(case),
    ]
    if setting.same_label and case.overall.n >= MIN_SAMPLES:
        lines.append(
            "Every label is the same, which allows a temperature to be fitted, but no shift."
        )
    elif case.trials and case.trials.absent:
        lines.append("Some classes never occur, so only fits that change no decision were tried.")
    if options.top_class and not (case.trials and case.trials.shares):
        lines.append(
            "Only the top answer was checked, so a bias towards some classes may be hidden."
        )
    if entries > 1:
        lines.append(
            f"All this holds only if the {entries:,} entries of a row are independent. For pixels "
            "or tokens, pass robust=True."
        )
    if setting.scaler == "empty":
        lines.append("The scaler holds no fit.")
    elif setting.scaler == "outside":
        lines.append(
            "The scaler holds a fit, but nothing applies it, so these figures are without it."
        )
    lines.append(f"Next step: {next_step(case)}")
    return "\n".join(filter(None, lines))


def direction_words(x: Finding, options: Options) -> str:
    """Return words such as "overconfident", or nothing if the data shows no direction."""
    too_high, too_extreme, is_reversed = x.direction
    confidence = {1: "overconfident", -1: "underconfident", 0: ""}
    if is_reversed:
        return "reversed"
    if options.of_answers:
        spread = {1: "confidence varies too much", -1: "confidence varies too little", 0: ""}
        return confidence[too_high] or spread[too_extreme]
    level = {1: "too high", -1: "too low", 0: ""}[too_high]
    if level and too_extreme:
        # "Overconfident and too low" would contradict itself where the predictions are confidences.
        return f"too {'spread out' if too_extreme > 0 else 'much alike'}, and on average {level}"
    return level or confidence[too_extreme]


def _verdict(case: Case, options: Options) -> str:
    x = case.overall
    if case.matters and case.biased and not x.matters:
        return "An error was found: the model favours some classes over others."
    if case.matters:
        return "An error was found: the probabilities do not match how often things happen."
    if case.groups_off:
        if case.found:
            return (
                "An error was found within groups, and one under 1 point in all the data together."
            )
        return "An error was found within groups, though not in all the data together."
    if case.found or any(group.verdict == "error" for group in case.groups):
        where = "" if case.found else " within groups"
        return f"An error was found{where}, but it is slight: under 1 percentage point."
    if x.verdict == "no error":
        return (
            f"No error was found in {x.n:,} predictions. Any error that changes slowly with the "
            f"prediction is below {numbers.at_most(x.high)} points."
        )
    if x.valid and x.high > MAX_BOUND:
        reason = f"an error of up to {numbers.at_most(x.high)} points could go unnoticed"
    elif x.counts and x.n >= MIN_SAMPLES:
        outcome = _outcome(x, options)
        reason = (
            f"there are so few {outcome} that a twofold error in their number could go unnoticed"
        )
    elif x.valid or x.n < 2:
        reason = f"the number of predictions is only {x.n:,}"
    else:
        reason = f"the {x.n:,} predictions come from too few independent rows or clusters"
    return f"There is too little data to say: {reason}."


def _size(case: Case, classes: str) -> str:
    x, options = case.overall, case.setting.options
    if not case.found:
        return ""
    what = "Size"
    if options.top_class:
        what = "Size, for the top answer"
    elif options.num_problems > 1:
        what = f"Size, averaged over the {classes}"
    interval = f"{100 * case.setting.level:g}% interval {_interval(x)}"
    if x.oscillates:
        size = (
            f"at least {numbers.at_least(x.least)} percentage points by rankECE. The error changes "
            "sign quickly, so that similar predictions are off in opposite directions"
        )
        return f"{what}: {size}. That is from {x.n:,} predictions."
    if x.low > 0:
        size = f"about {numbers.size(x.size)} percentage points (root mean square, {interval})"
    else:
        size = f"uncertain, and up to {numbers.at_most(x.high)} percentage points"
        if x.verdict == "error" and not any(x.direction):  # Perhaps only rankECE saw it.
            size += " unless the error changes sign quickly"
    return f"{what}: {size}, from {x.n:,} predictions."


def _interval(x: Finding) -> str:
    return f"{numbers.at_least(x.low)} to {numbers.at_most(x.high)}"


def _outcome(x: Finding, options: Options) -> str:
    assert x.counts is not None
    of_top_answer = {"positives": "right answers", "negatives": "mistakes"}
    return of_top_answer[x.counts.outcome] if options.of_answers else x.counts.outcome


def _expected_and_seen(x: Finding, weighted: bool) -> tuple[str, str]:
    """Give counts, or shares where there are weights, of which only the ratios mean anything."""
    assert x.counts is not None
    _, expected, seen, entries, _ = x.counts
    if weighted:
        return numbers.percent(expected / entries), numbers.percent(seen / entries)
    return numbers.count(expected), numbers.count(seen)


def _counts(x: Finding, setting: Setting) -> str:
    # Over all classes together, the positives always add up to what is expected.
    if not x.counts or (setting.options.mode == "classwise" and x.counts.outcome == "positives"):
        return ""
    outcome, (expected, seen) = (
        _outcome(x, setting.options),
        _expected_and_seen(x, setting.weighted),
    )
    what = "weighted share" if setting.weighted else "number"
    return f"The model expected the {what} of {outcome} to be {expected}, and it was {seen}."


def _direction(case: Case) -> str:
    x, options, counts = case.overall, case.setting.options, _counts(case.overall, case.setting)
    if not (case.found and any(x.direction)):
        return counts
    too_high, too_extreme, is_reversed = x.direction
    gap = f"{numbers.size(abs(x.bias))} points {'above' if too_high > 0 else 'below'}"
    more, spread, level = "less" if too_extreme > 0 else "more", "", ""
    if options.of_answers:
        if is_reversed:
            spread = "Surer answers are right less often."
        elif not too_high:
            spread = f"Sure answers differ from unsure ones {more} than the model says."
        if too_high:
            answer = "top answer" if options.top_class else "answer"
            level = f"On average, the confidence in the {answer} is {gap} its accuracy."
    else:
        if is_reversed:
            spread = "Higher predictions come true less often."
        elif too_extreme:
            spread = f"High predictions differ from low ones {more} than the model says."
        if too_high and not (x.counts and x.counts.outcome == "positives"):
            level = f"On average, the predictions are {gap} the share that came true."
    sentences = f"Direction: {direction_words(x, options)}.", spread, level, counts
    return " ".join(filter(None, sentences))


def _class_bias(case: Case, names: Sequence[Name] | None) -> str:
    listed = []
    for x in case.biased[:_LISTED]:
        name = _name(names[x.column] if names else x.column, "class")
        way = "often" if x.score > 0 else "seldom"
        predicted, seen = numbers.percents(x.predicted, x.seen)
        listed.append(f"{name} is predicted too {way} ({predicted} predicted, {seen} seen)")
    if (others := len(case.biased) - _LISTED) > 0:
        listed.append(f"{others:,} more {'is' if others == 1 else 'are'} off")
    return f"Classes: {'; '.join(listed)}." if listed else ""


def _groups(case: Case) -> list[str]:
    lines = _standing_out(case.groups, ("group", "groups"), case.setting)
    if case.remedy == "by group" and all(x.verdict != "error" for x in case.groups):
        lines = ["Groups: their errors differ, though no single group is clearly off by itself."]
    if marked := len(case.borderline):
        lines[0] += (
            f" group_report and plot_groups mark {marked:,}. The summary is stricter, since it "
            "tests all the data together too."
        )
    return lines


def _standing_out(found: list[Finding], kind: tuple[str, str], setting: Setting) -> list[str]:
    found = [x for x in found if x.n]
    if not found:
        return []
    off = clearest_first([x for x in found if x.verdict == "error"])
    unsure = sum(x.verdict == "too little data" for x in found)
    if unsure == len(found):
        return [f"{kind[1].capitalize()}: each has too little data to say whether it is off."]
    line = (
        f"{kind[1].capitalize()}: {len(off) or 'none'} of {len(found):,} "
        f"{'are' if len(off) > 1 else 'is'} off by more than chance explains."
    )
    if unsure:
        line += f" For {unsure:,} there is too little data to say."
    if len(off) > 1:
        line += f" The {_LISTED} clearest:" if len(off) > _LISTED else " The clearest first:"
    return [line, *(_listed(x, kind[0], setting) for x in off[:_LISTED])]


def _name(name: Name | None, kind: str) -> str:
    return repr(name) if isinstance(name, str) else f"{kind} {name}"


def _listed(x: Finding, kind: str, setting: Setting) -> str:
    options, counts = setting.options, ""
    size = f"about {numbers.size(x.size)} points off ({_interval(x)})"
    if x.oscillates:
        size = f"at least {numbers.at_least(x.least)} points off, with a quickly changing sign"
    elif x.low == 0:
        size = "off by an uncertain amount"
    if x.counts and (kind != "group" or not options.per_class):
        expected, seen = _expected_and_seen(x, setting.weighted)
        counts = f"; {_outcome(x, options)} expected {expected}, seen {seen}"
    way = direction_words(x, options) or "no clear direction"
    return f"- {_name(x.name, kind)}: {way}, {size}, from {x.n:,} predictions{counts}."
