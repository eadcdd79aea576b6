"""Put the findings into plain words.

People search their logs for the first line's words, which so must stay: "An error was found", "No
error was found", "too little data" and "slight". They search for "none is needed", "calibrate" and
"fit_calibration" too, so each of those stands only where it is the advice.
"""

from .._inputs.ids import Name
from .._inputs.options import Options
from .._scaler.platt import ENOUGH_OF_EACH
from . import numbers
from .advice import Case
from .findings import MAX_BOUND, MIN_SAMPLES, Finding, clearest_first
from .trials import MAX_COLUMNS

_LISTED = 3  # So many classes or groups keep the summary to about six lines.
_MORE_DATA = "evaluate on more data that the model was not trained on."
_AGAIN = " If the model was calibrated already, that fit may need more data."
_FITS = {
    "shift": "a shift of the logits",
    "temperature": "a temperature",
    "temperature_shift": "a temperature with a shift",
    "matrix": "a matrix that mixes the classes' logits",
}


def text(case: Case) -> str:
    options, entries = case.options, case.entries_per_row
    kind = ("label", "labels") if options.task == "multilabel" else ("class", "classes")
    if case.dependent_rows:
        return (
            "There is too little data to say: neighbouring rows depend on one another, so they are "
            "worth fewer than they seem.\nNext step: pass the id of each row's image, patient or "
            "sequence as cluster, or give a single image a first dimension, as image[None]."
        )
    lines = [
        _verdict(case),
        _size(case, kind[1]),
        _direction(case),
        _class_bias(case),
        *([] if case.biased else _standing_out(case.classes, kind, case)),
        *_groups(case),
    ]
    if case.same_label and case.overall.n >= MIN_SAMPLES:
        lines.append(
            "Every label is the same, which allows a temperature to be fitted, but no shift."
        )
    elif case.trials.absent:
        lines.append("Some classes never occur, so only fits that change no decision were tried.")
    if options.top_class and not case.trials.shares:
        lines.append(
            "Only the top answer was checked, so a bias towards some classes may be hidden."
        )
    if entries > 1:
        lines.append(
            f"All this holds only if the {entries:,} entries of a row are independent. For pixels "
            "or tokens, pass robust=True."
        )
    if case.scaler == "empty":
        lines.append("The scaler holds no fit.")
    elif case.scaler == "outside":
        lines.append(
            "The scaler holds a fit, but nothing applies it, so these figures are without it."
        )
    lines.append(f"Next step: {_next_step(case)}")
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


def _verdict(case: Case) -> str:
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
        outcome = _outcome(x, case.options)
        reason = (
            f"there are so few {outcome} that a twofold error in their number could go unnoticed"
        )
    elif x.valid or x.n < 2:
        reason = f"the number of predictions is only {x.n:,}"
    else:
        reason = f"the {x.n:,} predictions come from too few independent rows or clusters"
    return f"There is too little data to say: {reason}."


def _size(case: Case, classes: str) -> str:
    x, options = case.overall, case.options
    if not case.found:
        return ""
    what = "Size"
    if options.top_class:
        what = "Size, for the top answer"
    elif options.num_problems > 1:
        what = f"Size, averaged over the {classes}"
    interval = f"{100 * case.level:g}% interval {_interval(x)}"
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


def _counts(case: Case) -> str:
    x = case.overall
    # Over all classes together, the positives always add up to what is expected.
    if not x.counts or (case.options.mode == "classwise" and x.counts.outcome == "positives"):
        return ""
    outcome, (expected, seen) = (
        _outcome(x, case.options),
        _expected_and_seen(x, case.weighted),
    )
    what = "weighted share" if case.weighted else "number"
    return f"The model expected the {what} of {outcome} to be {expected}, and it was {seen}."


def _direction(case: Case) -> str:
    x, options, counts = case.overall, case.options, _counts(case)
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


def _class_bias(case: Case) -> str:
    names, listed = case.class_names, []
    for x in case.biased[:_LISTED]:
        name = _name(names[x.column] if names else x.column, "class")
        way = "often" if x.score > 0 else "seldom"
        predicted, seen = numbers.percents(x.predicted, x.seen)
        listed.append(f"{name} is predicted too {way} ({predicted} predicted, {seen} seen)")
    if (others := len(case.biased) - _LISTED) > 0:
        listed.append(f"{others:,} more {'is' if others == 1 else 'are'} off")
    return f"Classes: {'; '.join(listed)}." if listed else ""


def _groups(case: Case) -> list[str]:
    lines = _standing_out(case.groups, ("group", "groups"), case)
    if case.remedy == "by group" and all(x.verdict != "error" for x in case.groups):
        lines = ["Groups: their errors differ, though no single group is clearly off by itself."]
    if marked := len(case.borderline):
        lines[0] += (
            f" group_report and plot_groups mark {marked:,}. The summary is stricter, since it "
            "tests all the data together too."
        )
    return lines


def _standing_out(found: list[Finding], kind: tuple[str, str], case: Case) -> list[str]:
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
    return [line, *(_listed(x, kind[0], case) for x in off[:_LISTED])]


def _name(name: Name | None, kind: str) -> str:
    return repr(name) if isinstance(name, str) else f"{kind} {name}"


def _listed(x: Finding, kind: str, case: Case) -> str:
    options, counts = case.options, ""
    size = f"about {numbers.size(x.size)} points off ({_interval(x)})"
    if x.oscillates:
        size = f"at least {numbers.at_least(x.least)} points off, with a quickly changing sign"
    elif x.low == 0:
        size = "off by an uncertain amount"
    if x.counts and (kind != "group" or not options.per_class):
        expected, seen = _expected_and_seen(x, case.weighted)
        counts = f"; {_outcome(x, options)} expected {expected}, seen {seen}"
    way = direction_words(x, options) or "no clear direction"
    return f"- {_name(x.name, kind)}: {way}, {size}, from {x.n:,} predictions{counts}."


def _next_step(case: Case) -> str:
    trials = case.trials
    if case.scaler == "before":
        return (
            "these figures are from before the scaler, which now holds a fit. Run trainer.test on "
            "other data, with the checkpoint that you will ship, to see what is left."
        )
    if trials.another_order:
        return f"check the labels. {trials.another_order}"
    if case.remedy == "by group":
        gain = numbers.percent(trials.shared.gain + trials.by_group.gain)
        promise = f" On new data, that should lower the log loss by about {gain}."
        return (
            "one fit for all does less than one for each group. On data that the model was not "
            f"trained on, {_call_for_groups(case)}{'' if trials.impossible else promise}"
        )
    if case.remedy:
        again = "" if case.scaler == "after" else _AGAIN
        return f"{_call(case)} {_gain(case)}{again}"
    return _without_remedy(case) if case.matters or case.groups_off else _without_error(case)


def _call(case: Case) -> str:
    call = "call calibrate with the model and with data that it was not trained on"
    then = ", or fit_calibration if you have only its predictions."
    if case.in_trainer:
        call = (
            "load the checkpoint that you will ship as a model, and call calibrate with it and the "
            "validation loader"
        )
        then = ". Then save that model, and test what you saved."
    if case.remedy == "shared" and case.needs_spline:
        then = (
            ". Pass fold=False, since no layer can hold the spline, and put the result's "
            "as_module() after the model. With only predictions, call fit_calibration."
        )
    recipe = call + then
    if case.scaler == "after":
        return (
            "the scaler left this error. Fit it again with trainer.validate, on more data that is "
            f"like this data. If the error stays, take it out of the model's forward, {recipe}"
        )
    if case.scaler == "unknown":
        return (
            "if these predictions are from before the scaler, check its output. If not, take it "
            f"out of the model's forward, {recipe}"
        )
    return recipe


def _call_for_groups(case: Case) -> str:
    outcome = {
        "binary": "of each outcome",
        "confidence": "right answers and as many mistakes",
        "multiclass": "wrong answers",
        "multilabel": "of each outcome for the average label",
    }[case.options.given_task]
    return (
        f"call fit_calibration for each group with at least {ENOUGH_OF_EACH} {outcome}, and on "
        "all the data for any others."
    )


def _gain(case: Case) -> str:
    trials, trial, task = case.trials, case.trials.shared, case.options.task
    if trials.impossible:  # The loss is infinite, so a gain has no figure.
        certain = " and ".join(str(1 - outcome) for outcome in reversed(trials.impossible))
        what = f"Some predictions of exactly {certain} were wrong"
        if task == "multiclass":
            what = "Some true classes were given a probability of exactly 0"
        return f"{what}, and the fit gives what happened a chance."
    fit = "a fit for each label" if task == "multilabel" else _FITS.get(trial.linear)
    whole, linear = numbers.percent(trial.gain), numbers.percent(trial.gain - trial.of_spline)
    gain = f"On new data, {fit} should lower the log loss by about {linear}."
    if case.needs_spline:
        alone = f", and by {linear} with {fit} alone" if fit else ""
        gain = f"On new data, that should lower the log loss by about {whole}{alone}."
    if trial.accuracy is None:
        return gain
    before, after = trial.accuracy
    return f"{gain} It can change the top answer: accuracy goes from {before:.1%} to {after:.1%}."


def _untried(case: Case) -> str:
    if case.trials.tried == "none":
        return "no fit was tried here. To try one,"
    return "the fits were tried only in part here. To try them all,"


def _without_error(case: Case) -> str:
    x = case.overall
    step = _MORE_DATA if x.verdict == "too little data" else ""
    if step and case.weighted:
        step += (
            " Weights do not count as samples: if yours are counts, repeat each row that often "
            "with repeat_interleave instead."
        )
    if x.valid and case.trials.tried != "all":
        call = "give the same data to calibration_summary."
        if case.options.columns > MAX_COLUMNS:
            call = "print what fit_calibration finds."
        return f"{_untried(case)} {call}{step and f' Then {step}'}"
    if step:
        return step
    if case.may_gain:
        return f"a fit may help, but this data cannot show it. To learn more, {_MORE_DATA}"
    if case.borderline:
        return f"to learn whether those groups are off, {_MORE_DATA}"
    if any(other.verdict == "too little data" and other.n for other in case.classes + case.groups):
        return f"for those with too little data, {_MORE_DATA}"
    return f"none is needed, unless an error of {numbers.at_most(x.high)} points matters to you."


def _without_remedy(case: Case) -> str:
    trials = case.trials
    if case.same_label and not case.options.of_answers:
        return (
            "evaluate on data with more than one label. For pairs that have the winner first, pass "
            "both scores as two classes, with task='multiclass' and mode='confidence'."
        )
    if trials.tried != "all":
        calls = [_call(case)] * case.matters + [_call_for_groups(case)] * case.groups_off
        return f"{_untried(case)} {' Or '.join(calls)}"
    if trials.all_right:
        return f"with every answer right, there is no mistake to fit on. To find some, {_MORE_DATA}"
    if trials.absent and not case.same_label:
        return "evaluate on data in which every class occurs."
    if case.beyond_fits:
        plot = "plot_cumulative" if case.overall.oscillates else "plot_reliability"
        return f"our fits were tried, and would not mend this. See where it lies with {plot}."
    return f"any gain from our fits is too small to be sure of. To learn more, {_MORE_DATA}"
