"""The summary's last line.

People search their logs for "none is needed", "calibrate" and "fit_calibration", so each of those
stands only where it is the advice.
"""

from .._fitting.methods import MATRIX_CLASSES
from .._fitting.sample import is_wide
from .._stats.fits.platt import ENOUGH_OF_EACH
from . import numbers
from .advice import Case, Setting
from .trials import Trial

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
    if x.fine:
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
