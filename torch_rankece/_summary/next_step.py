"""The summary's last line. People search their logs for some of its words, which so must stay:

"none is needed", "fit a temperature" and "class_shifts" each stand only where they are the advice.
"""

from typing import Literal, NamedTuple

from scipy.special import expit

from .._inputs.options.shared import Options
from . import numbers
from .advice import Case
from .trials import LEAST_IN_GROUP, Trial

_RECIPES = '"When no fit of ours helps" in the guide'
_ENOUGH_FOR_ISOTONIC = 1000  # samples, below which it overfits (Niculescu-Mizil and Caruana 2005)
_MUCH_LESS = 0.8  # of a gain; if less is left on new data, the gain alone would mislead
_SAME_THRESHOLD = 0.005  # a move of the threshold at 50% that is not worth a sentence


class ScalerState(NamedTuple):
    """Of the callback's scaler, when the summary is printed."""

    # Whether the predictions are from before or after a scaler in the model, from a module of which
    # that is not known, or from a model that does not hold the scaler.
    place: Literal["before", "after", "unknown", "outside"]
    holds_fit: bool
    class_shifts: bool
    shift: float  # of a binary fit


def next_step(case: Case, options: Options, shift: float, scaler: ScalerState | None) -> str:
    """`shift` is that of a binary task's trial."""
    remedy = case.remedy
    within_reach = scaler is not None and not (
        remedy and (remedy.by_group or (remedy.class_shifts and not scaler.class_shifts))
    )
    if scaler and within_reach and scaler.holds_fit and scaler.place in ("before", "outside"):
        return _use_the_fit(scaler) + _threshold(options, scaler.shift)
    if remedy is None:
        return _without_remedy(case, options)
    step = _remedy(remedy, options)
    if scaler and within_reach and not scaler.holds_fit:
        step += " The callback makes that fit in trainer.validate."
    elif scaler and within_reach and scaler.place == "unknown":
        step = f"if these predictions are from before the scaler, check its output. If not, {step}"
    elif scaler and within_reach:
        step = (
            "the scaler left this error. Fit it again with trainer.validate, on more held-out data "
            f"that is like this data. {_gain(remedy)}"
        )
    elif scaler and not remedy.by_group:
        step += " The callback takes that option too, with a scaler that has num_classes."
    return step if remedy.by_group else step + _threshold(options, shift)


def _use_the_fit(scaler: ScalerState) -> str:
    if scaler.place == "outside":
        return (
            "the scaler holds a fit that is still to be folded, so these figures are from before "
            "it. Call scaler.fold_into(last_layer), and then trainer.test on other data."
        )
    return (
        "these figures are from before the scaler, which now holds a fit. Run trainer.test on "
        "other data to see what is left."
    )


def _remedy(trial: Trial, options: Options) -> str:
    what = {
        "binary": "a temperature and a shift",
        "multiclass": "a temperature",
        "multilabel": "a temperature and a shift for each label,",
    }[options.task]
    how = "fit_temperature(..., class_shifts=True)" if trial.class_shifts else "fit_temperature"
    if trial.by_group:
        return (
            f"one fit for all does less than one for each group. Call {how} on held-out data for "
            f"each group that has {LEAST_IN_GROUP} samples or more, and on all the data for "
            f"any others. {_gain(trial)}"
        )
    if trial.class_shifts:
        what = "a shift for each class, along with the temperature,"
    return f"fit {what} on held-out data, with {how}. {_gain(trial)}"


def _gain(trial: Trial) -> str:
    about = "at least" if trial.understated else "about"
    gain = f"On this data that lowers the log loss by {about} {numbers.percent(trial.share)}"
    if 0 < trial.net_share < _MUCH_LESS * trial.share:
        gain += f", and on new data by less, perhaps {numbers.percent(trial.net_share)}"
    if trial.impossible:
        gain += ". That leaves out cases where the true outcome was given 0%, which no fit can mend"
    if not (trial.class_shifts and trial.accuracy):
        return f"{gain}."
    before, after = trial.accuracy
    return f"{gain}. It can change the top answer: accuracy goes from {before:.1%} to {after:.1%}."


def _threshold(options: Options, shift: float) -> str:
    """A decision at 50% is one at the logit 0, which a fit takes to its shift."""
    if options.task == "multilabel":
        return " To keep today's decisions at 50%, decide each label at sigmoid(shift) instead."
    if options.task == "multiclass" or abs(expit(shift) - 0.5) < _SAME_THRESHOLD:
        return ""
    return (
        " To keep today's decisions at 50%, use the threshold sigmoid(shift) instead, which is "
        f"about {numbers.percent(expit(shift))}."
    )


def _without_remedy(case: Case, options: Options) -> str:
    x, more_data = case.overall, "evaluate on more data that the model was not trained on."
    if not (case.matters or case.groups_off):
        if x.verdict == "too little data":
            return more_data
        if case.may_gain:
            return f"a fit may help, but this data cannot show it. To learn more, {more_data}"
        if case.trials is None and options.top_class:
            return "to check the other classes too, give the logits to calibration_summary."
        if any(
            other.verdict == "too little data" and other.n for other in case.classes + case.groups
        ):
            return f"for those with too little data, {more_data}"
        return (
            f"none is needed, unless an error of {numbers.at_most(x.high)} points matters to you."
        )
    if x.fine:
        return f"no smooth recalibration can mend such an error. See {_RECIPES}."
    if case.trials is None:
        return _untried(case)
    worst = max(
        (other for other in (x, *case.classes, *case.groups) if other.matters),
        key=lambda o: o.low,
        default=x,
    )
    if any(trial.understated for trial in case.trials.tried):
        return (
            "some wrong predictions are too sure for a fit to be tried on them. A temperature may "
            f"mend those if their logits are finite. If not, see {_RECIPES}."
        )
    if worst.low > 0 and worst.n >= _ENOUGH_FOR_ISOTONIC:
        return (
            "our fits were tried, and would not mend this. See where the error lies with "
            f"plot_reliability, and try isotonic regression, as under {_RECIPES}."
        )
    return f"our fits were tried, and none clearly helps. To learn more, {more_data}"


def _untried(case: Case) -> str:
    ways = {x.direction.too_high for x in case.classes if x.matters}
    what = "to fit a temperature with fit_temperature"
    if {1, -1} <= ways:
        what = "fit_temperature(..., class_shifts=True), which can change the top answer"
    return (
        f"no remedy could be tried without the logits. Try {what}, or give the logits to "
        "calibration_summary, which tries each remedy first."
    )
