"""The messages for bad values, each with the remedies that fit the options and the value."""

import math

from ..batch.shapes import NOT_ONE_HOT
from ..options.shared import Options

_MIXED = (
    "A batch that was mixed, as by mixup or CutMix, has no hard label: measure on unmixed data, "
    "such as the validation set."
)
_HALF_PRECISION = 0.02  # This is a few steps of bfloat16 above 1.


def bad_label(options: Options, low: float, high: float, last: int) -> str:
    if high == NOT_ONE_HOT:
        return _not_one_hot(options)
    label = low if low < 0 else high
    advice = _missing_label(options, label)
    if options.task == "multiclass":
        if label == last + 1:
            advice = f"If classes count from 1, pass {_relabelled(options, 'target - 1')}. {advice}"
        if 0 < label < math.inf:
            advice = f"Check num_classes. {advice}"
    elif label == -1:
        advice = (
            f"If the labels are -1 and +1, pass {_relabelled(options, 'target == 1')}. {advice}"
        )
    elif label == 2:
        advice = (
            f"If the labels are 1 and 2, pass {_relabelled(options, 'target == 2')}, with == 1 "
            f"instead if preds are for label 1. For more classes pass task='multiclass'. {advice}"
        )
    elif 0 < label < math.inf:
        positive = _relabelled(options, f"target == {label:.0f}")
        advice = f"If it is the positive class, pass {positive}. {advice}"
    return f"target holds the label {label:.9g}, not an integer from 0 to {last}. {advice}"


def soft_label(label: float, last: int) -> str:
    return (
        f"target holds the soft label {label:.7g}. Pass the observed outcomes (integers from 0 to "
        f"{last}), from before any label smoothing. {_MIXED} To leave out the rows that have no "
        "outcome, such as ties labelled 0.5, pass target.masked_fill(target % 1 != 0, -100) and "
        "ignore_index=-100. If you have an ignore_index already, use it in place of -100."
    )


def nan_prediction(options: Options) -> str:
    padding = ""
    if options.task == "multiclass":
        fill = "-torch.inf" if options.from_logits else "0"
        padding = (
            " If NaN stands for a class that a row lacks, such as an option of a question, pass "
            f"torch.as_tensor(preds).nan_to_num({fill})."
        )
    return (
        "preds holds NaN (or a row of logits that are all -inf). Check whether the model has "
        f"diverged. To leave such entries out, set their labels to ignore_index.{padding}"
    )


def out_of_range(value: float) -> str:
    advice = "If these are logits, pass from_logits=True."
    if value < 0:
        advice += " If they are log-probabilities, pass preds.exp() instead."
    else:
        advice += " If they are percentages, pass preds / 100."
    if -_HALF_PRECISION < value < 1 + _HALF_PRECISION:
        advice += " If they are probabilities with a rounding error, pass preds.clip(0, 1)."
    return f"preds holds {value:.8g}, which is outside [0, 1]. {advice}"


def bad_row_sum(options: Options, value: float) -> str:
    dim = options.class_dim or 1
    some = (
        " If the rows hold only the classes that can be the label, such as a question's options "
        f"among a vocabulary, pass preds / preds.sum({dim}, keepdims=True)."
    )
    some = some if value < 1 else ""
    return (
        f"A row of preds sums to {value:.6g}, but class probabilities must sum to 1. Check that "
        f"the softmax ran over dimension {dim}. Pass from_logits=True for logits, or "
        f"{_multilabel(options)} for a probability of its own in each column.{some}"
    )


def _multilabel(options: Options) -> str:
    columns = max(options.columns, 2)
    return f"task='multilabel', num_labels={columns} and labels of the shape of preds"


def _not_one_hot(options: Options) -> str:
    dim, ignored = options.class_dim or 1, options.ignore_index
    classes = f"target.argmax({dim})"
    if ignored is not None:
        classes += f".masked_fill((target == {ignored}).all({dim}), {ignored})"
    return (
        "target has the shape of preds, but holds neither one-hot labels nor class indices. "
        f"{_MIXED} If the labels were only smoothed, pass {classes}. If a row can have several "
        f"labels or none, pass {_multilabel(options)}. To leave an entry out, fill its whole row "
        "with ignore_index."
    )


def _missing_label(options: Options, label: float) -> str:
    ignored = options.ignore_index
    if not math.isfinite(label):
        mark = -100 if ignored is None else ignored
        return (
            f"To leave missing labels out, pass torch.as_tensor(target).nan_to_num({mark}, {mark}, "
            f"{mark}) and ignore_index={mark}."
        )
    if ignored is None:
        return f"If it marks a missing label, pass ignore_index={label:.0f}."
    return (
        f"If it marks a missing label too, pass target.long().masked_fill(target == {label:.0f}, "
        f"{ignored})."
    )


def _relabelled(options: Options, labels: str) -> str:
    """Return the code, for a message, that relabels and keeps the ignored labels ignored."""
    if (ignored := options.ignore_index) is None:
        return labels
    return f"({labels}).long().masked_fill(target == {ignored}, -100) and ignore_index=-100"
