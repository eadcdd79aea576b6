"""Put the findings into plain words.

People search their logs for the first line's words, which so must stay: "An error was found", "No
error was found", "too little data" and "slight".
"""

from collections.abc import Sequence

from .._fit.methods import MATRIX_CLASSES
from .._fit.sample import is_wide
from .._inputs.ids import Name
from .._inputs.options import Options
from .._scaler.platt import ENOUGH_OF_EACH
from . import numbers
from .advice import Case, Setting
from .findings import MAX_BOUND, MIN_SAMPLES, Finding, clearest_first
from .trials import Trial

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
        _direction(case, options, setting.weighted),
        _class_bias(case, setting.class_names),
        *([] if case.biased else _standing_out(case.classes, kind, options)),
        *_groups(case, options),
    ]
    if setting.same_label and case.overall.n >= MIN_SAMPLES:
        lines.append(
            "Every label is the same, which allows a temperature to be fitted, but no shift."
        )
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
    too_high, too_extreme = x.direction
    confidence = {1: "overconfident", -1: "underconfident", 0: ""}
    if options.top_class:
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
    return of_top_answer[x.counts.outcome] if options.top_class else x.counts.outcome


def _expected_and_seen(x: Finding, options: Options) -> str:
    assert x.counts is not None
    expected, seen = numbers.count(x.counts.expected), numbers.count(x.counts.seen)
    return f"{_outcome(x, options)} expected {expected}, seen {seen}"


def _direction(case: Case, options: Options, weighted: bool) -> str:
    x, counts = case.overall, ""
    # Over all classes together, the positives always add up to what is expected.
    if x.counts and not (options.mode == "classwise" and x.counts.outcome == "positives"):
        expected, seen = numbers.count(x.counts.expected), numbers.count(x.counts.seen)
        counts = (
            f"The model expected the number of {_outcome(x, options)} to be {expected}, and it was "
            f"{seen}{', after weighting' if weighted else ''}."
        )
    if not (case.found and any(x.direction)):
        return counts
    too_high, too_extreme = x.direction
    gap, reasons = f"{numbers.size(abs(x.bias))} points {'above' if too_high > 0 else 'below'}", []
    if options.top_class and too_high:
        reasons.append(f"On average, the confidence in the top answer is {gap} its accuracy.")
    elif options.top_class:
        more = "less" if too_extreme > 0 else "more"
        reasons.append(f"Sure answers differ from unsure ones {more} than the model says.")
    else:
        if too_extreme:
            more = "less" if too_extreme > 0 else "more"
            reasons.append(f"High predictions differ from low ones {more} than the model says.")
        if too_high and not (x.counts and x.counts.outcome == "positives"):
            reasons.append(f"On average, the predictions are {gap} the share that came true.")
    return " ".join(filter(None, [f"Direction: {direction_words(x, options)}.", *reasons, counts]))


def _class_bias(case: Case, names: Sequence[Name] | None) -> str:
    listed = []
    for x in case.biased[:_LISTED]:
        name, way = (
            _name(names[x.column] if names else x.column, "class"),
            "often" if x.score > 0 else "seldom",
        )
        predicted, seen = numbers.percents(x.predicted, x.seen)
        listed.append(f"{name} is predicted too {way} ({predicted} predicted, {seen} seen)")
    if (others := len(case.biased) - _LISTED) > 0:
        listed.append(f"{others:,} more {'is' if others == 1 else 'are'} off")
    return f"Classes: {'; '.join(listed)}." if listed else ""


def _groups(case: Case, options: Options) -> list[str]:
    if case.remedy == "by group" and all(x.verdict != "error" for x in case.groups):
        return ["Groups: their errors differ, though no single group is clearly off by itself."]
    return _standing_out(case.groups, ("group", "groups"), options)


def _standing_out(found: list[Finding], kind: tuple[str, str], options: Options) -> list[str]:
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
    return [line, *(_listed(x, kind[0], options) for x in off[:_LISTED])]


def _name(name: Name | None, kind: str) -> str:
    return repr(name) if isinstance(name, str) else f"{kind} {name}"


def _listed(x: Finding, kind: str, options: Options) -> str:
    size = f"about {numbers.size(x.size)} points off ({_interval(x)})"
    if x.oscillates:
        size = f"at least {numbers.at_least(x.least)} points off, with a quickly changing sign"
    elif x.low == 0:
        size = "off by an uncertain amount"
    of_one_class = kind != "group" or not options.per_class
    counts = f"; {_expected_and_seen(x, options)}" if x.counts and of_one_class else ""
    way = direction_words(x, options) or "no clear direction"
    return f"- {_name(x.name, kind)}: {way}, {size}, from {x.n:,} predictions{counts}."


# The summary's last line.
#
# People search their logs for "none is needed", "calibrate" and "fit_calibration", so each of those
# stands only where it is the advice.


_RECIPES = '"When no fit of ours helps" in the guide'
_MORE_DATA = "evaluate on more data that the model was not trained on."
_ENOUGH_FOR_ISOTONIC = 1000  # It overfits fewer samples (Niculescu-Mizil and Caruana 2005).
_FITS = {
    None: "a fit",
    "shift": "a shift of the logits",
    "temperature": "a temperature",
    "temperature_shift": "a temperature with a shift",
    "matrix": "a matrix that mixes the classes' logits",
}


def next_step(case: Case) -> str:
    setting, trials = case.setting, case.trials
    if setting.scaler == "before":
        return (
            "these figures are from before the scaler, which now holds a fit. Run trainer.test on "
            "other data, with the checkpoint that you will ship, to see what is left."
        )
    if trials and trials.by_group and case.remedy == "by group":
        return _by_group(case, trials.shared, trials.by_group)
    if trials and case.remedy:
        return f"{_call(setting)} {_gain(trials.shared, setting)}"
    return _without_remedy(case) if case.matters or case.groups_off else _without_error(case)


def _call(setting: Setting) -> str:
    if not setting.in_trainer:
        return (
            "call calibrate with the model and with data that it was not trained on, or "
            "fit_calibration if you have only its predictions."
        )
    recipe = (
        "load the checkpoint that you will ship as a model, and call calibrate with it and the "
        "validation loader. Then save that model, and test what you saved."
    )
    if setting.scaler == "after":
        return (
            "the scaler left this error. Fit it again with trainer.validate, on more data that is "
            f"like this data. If the error stays, take it out of the model's forward, {recipe}"
        )
    if setting.scaler == "unknown":
        return (
            "if these predictions are from before the scaler, check its output. If not, take it "
            f"out of the model's forward, {recipe}"
        )
    return recipe


def _gain(trial: Trial, setting: Setting) -> str:
    if trial.loss == "infinite":
        return (
            "Some outcomes were given a probability of exactly 0, and the fit gives them a chance."
        )
    fit = "a fit for each label" if setting.options.task == "multilabel" else _FITS[trial.method]
    about = "at least" if trial.loss == "understated" else "about"
    gain = f"On new data, {fit} should lower the log loss by {about} {numbers.percent(trial.gain)}."
    if trial.accuracy is None:
        return gain
    before, after = trial.accuracy
    return f"{gain} It can change the top answer: accuracy goes from {before:.1%} to {after:.1%}."


def _by_group(case: Case, shared: Trial, lead: Trial) -> str:
    outcome = {
        "binary": "of each outcome",
        "multiclass": "wrong answers",
        "multilabel": "of each outcome for the average label",
    }[case.setting.options.task]
    step = (
        "one fit for all does less than one for each group. On data that the model was not trained "
        f"on, call fit_calibration for each group with at least {ENOUGH_OF_EACH} {outcome}, and on "
        "all the data for any others."
    )
    if shared.loss != "known":
        return step
    gain = numbers.percent(shared.gain + lead.gain)
    return f"{step} On new data, that should lower the log loss by about {gain}."


def _without_error(case: Case) -> str:
    x, options = case.overall, case.setting.options
    if x.verdict == "too little data":
        return _MORE_DATA
    if case.may_gain:
        return f"a fit may help, but this data cannot show it. To learn more, {_MORE_DATA}"
    if options.top_class and options.columns > MATRIX_CLASSES[-1] and not is_wide(options):
        return "to learn whether some classes are favoured, print what fit_calibration finds."
    if case.trials is None and options.top_class:
        return "to check the other classes too, give the logits to calibration_summary."
    if any(other.verdict == "too little data" and other.n for other in case.classes + case.groups):
        return f"for those with too little data, {_MORE_DATA}"
    return f"none is needed, unless an error of {numbers.at_most(x.high)} points matters to you."


def _without_remedy(case: Case) -> str:
    x, setting, trials = case.overall, case.setting, case.trials
    if x.oscillates:
        return f"no smooth recalibration can mend such an error. See {_RECIPES}."
    if setting.same_label and not setting.options.top_class:
        return (
            "evaluate on data with more than one label. For pairs that have the winner first, pass "
            "both scores as two classes, with task='multiclass' and mode='confidence'."
        )
    untried = setting.options.task == "multiclass" and not (trials and trials.shares)
    if (
        trials is None
        or trials.shared.loss == "understated"
        or (untried and not is_wide(setting.options))
    ):
        return f"{_call(setting)} Not every fit could be tried here, so print what it gains."
    found = (other for other in (x, *case.classes, *case.groups) if other.matters)
    worst = max(found, key=lambda other: other.low, default=x)
    if worst.low > 0 and worst.n >= _ENOUGH_FOR_ISOTONIC:
        return (
            "our fits were tried, and would not mend this. See where the error lies with "
            f"plot_reliability, and try isotonic regression, as under {_RECIPES}."
        )
    return f"our fits were tried, and none clearly helps. To learn more, {_MORE_DATA}"
