"""The text that a `Calibration` prints."""

import math
from collections.abc import Iterator

from . import formula
from .record import Record

# Beyond these, float32 probabilities near the threshold are too alike to be compared with it.
_FLAT, _SATURATED = 100.0, 12.0


def describe(record: Record) -> str:
    return "\n".join([_method(record), *_effects(record), *_layer(record), *record.notes])


def _method(record: Record) -> str:
    start = f"Method: {record.method}."
    if record.method == "none":
        return f"{start} The predictions stay as they are."
    if record.task == "multilabel":
        fitted = int(((record.temperature != 1) | (record.shift != 0)).sum())
        return f"{start} Each label has its own fit, and {fitted} of {len(record.shift)} change."
    amount = (
        f"{float(record.shift):+.3g}" if record.task == "binary" else "an amount for each class"
    )
    steps = {
        f"divided by {float(record.temperature):.3g}": record.temperature != 1,
        "replaced by weighted sums of one another": record.matrix is not None,
        f"shifted by {amount}": record.shift.any(),
        "bent by a rising curve": record.spline is not None,
    }
    taken = ", and then ".join(step for step, is_taken in steps.items() if is_taken)
    return f"{start} The logits are {taken or 'divided by 1'}."


def _effects(record: Record) -> Iterator[str]:
    before, after = record.before, record.after
    if record.method == "none":
        yield (
            f"Their log loss is {before['log_loss']:.4f}, their ECE {before['ece']:.1%} and "
            f"their accuracy {before['accuracy']:.1%}."
        )
        return
    data = "held-out data" if record.held_out else "the fitted data, which flatters the fit"
    yield (
        f"On {data}: log loss {before['log_loss']:.4f} -> {after['log_loss']:.4f}, ECE "
        f"{before['ece']:.1%} -> {after['ece']:.1%}, accuracy {before['accuracy']:.1%} -> "
        f"{after['accuracy']:.1%}."
    )
    yield " ".join(_decisions(record))
    if record.new_range is not None:
        lowest, highest = (_with_digits(p, 2) for p in record.new_range)
        yield f"The new predictions run from {lowest} to {highest}."


def _decisions(record: Record) -> Iterator[str]:
    what = "top class" if record.task == "multiclass" else "decision at 0.5"
    if record.is_confidence:
        yield "No answer changes, only the confidence in it."
        return
    if record.class_map.keeps_answers if record.task != "multilabel" else not record.shift.any():
        yield f"No {what} changes, except by rounding."
        return
    if record.changed == 0:
        yield f"The {what} can change, though it did for none of these predictions."
    else:
        share = f"{record.changed:.1%}" if record.changed >= 0.001 else "under 0.1%"
        yield f"The {what} changes for {share} of these predictions."
    if record.task == "binary":
        yield f"To keep the old decisions, {_threshold(record)}."
    elif record.task == "multilabel":
        yield "To keep the old decisions, compare the new probabilities with shift.sigmoid()."


def _threshold(record: Record) -> str:
    """Say what a binary prediction of 0.5 becomes."""
    logit = record.shift
    if record.spline is not None:
        knots, slopes, offset = record.spline
        logit = formula.spline(logit, knots, slopes) + (offset or 0)
    if record.temperature > _FLAT or logit.abs() > _SATURATED:
        return "take them from the old predictions, since rounding blurs the new ones there"
    return f"compare the new probability with {_with_digits(float(logit.sigmoid()), 4)}"


def _layer(record: Record) -> Iterator[str]:
    if record.folded_into is not None:
        where = f"the layer {record.folded_into!r}" if record.folded_into else "the model's weights"
        yield (
            f"It is folded into {where}. Save the model, and do not apply this result to its "
            "outputs again."
        )


def _with_digits(p: float, digits: int) -> str:
    """Give so many significant digits of a probability's distance from the nearer of 0 and 1."""
    if p < 1e-4:
        return f"{p:.{digits}g}"
    return "1" if p > 1 - 1e-9 else f"{p:.{digits - 1 - math.floor(math.log10(min(p, 1 - p)))}f}"
