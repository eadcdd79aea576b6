"""Word the summary's last line, which says what to do.

People search their logs for "none is needed", "calibrate" and "fit_calibration", so each of those
stands only where it is the advice.
"""

from .._scaler.platt import ENOUGH_OF_EACH
from . import numbers
from .advice import Case, Setting
from .trials import MAX_COLUMNS, Trials

_MORE_DATA = "evaluate on more data that the model was not trained on."
_AGAIN = " If the model was calibrated already, that fit may need more data."
_FITS = {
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
    if trials and trials.another_order:
        return f"check the labels. {trials.another_order}"
    if trials and trials.by_group and case.remedy == "by group":
        gain = numbers.percent(trials.shared.gain + trials.by_group.gain)
        promise = f" On new data, that should lower the log loss by about {gain}."
        return (
            "one fit for all does less than one for each group. On data that the model was not "
            f"trained on, {_call_for_groups(setting)}{'' if trials.impossible else promise}"
        )
    if trials and case.remedy:
        again = "" if setting.scaler == "after" else _AGAIN
        return f"{_call(case)} {_gain(case, trials)}{again}"
    return _without_remedy(case) if case.matters or case.groups_off else _without_error(case)


def _call(case: Case) -> str:
    setting = case.setting
    call = "call calibrate with the model and with data that it was not trained on"
    then = ", or fit_calibration if you have only its predictions."
    if setting.in_trainer:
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


def _call_for_groups(setting: Setting) -> str:
    outcome = {
        "binary": "of each outcome",
        "confidence": "right answers and as many mistakes",
        "multiclass": "wrong answers",
        "multilabel": "of each outcome for the average label",
    }[setting.options.given_task]
    return (
        f"call fit_calibration for each group with at least {ENOUGH_OF_EACH} {outcome}, and on "
        "all the data for any others."
    )


def _gain(case: Case, trials: Trials) -> str:
    trial, task = trials.shared, case.setting.options.task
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
    if case.trials is None:
        return "no fit was tried here. To try one,"
    return "the fits were tried only in part here. To try them all,"


def _without_error(case: Case) -> str:
    x, setting = case.overall, case.setting
    step = _MORE_DATA if x.verdict == "too little data" else ""
    if step and setting.weighted:
        step += (
            " Weights do not count as samples: if yours are counts, repeat each row that often "
            "with repeat_interleave instead."
        )
    if x.valid and not case.all_tried:
        call = "give the same data to calibration_summary."
        if setting.options.columns > MAX_COLUMNS:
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
    setting, trials = case.setting, case.trials
    if setting.same_label and not setting.options.of_answers:
        return (
            "evaluate on data with more than one label. For pairs that have the winner first, pass "
            "both scores as two classes, with task='multiclass' and mode='confidence'."
        )
    if trials is None or not trials.complete:
        calls = [_call(case)] * case.matters + [_call_for_groups(setting)] * case.groups_off
        return f"{_untried(case)} {' Or '.join(calls)}"
    if trials.all_right:
        return (
            f"every answer is right, so there is no mistake to fit on. To find some, {_MORE_DATA}"
        )
    if trials.absent and not setting.same_label:
        return "evaluate on data in which every class occurs."
    if case.beyond_fits:
        plot = "plot_cumulative" if case.overall.oscillates else "plot_reliability"
        return f"our fits were tried, and would not mend this. See where it lies with {plot}."
    return (
        f"our fits were tried, but any gain is too small to be sure of. To learn more, {_MORE_DATA}"
    )
