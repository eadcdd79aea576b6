"""The few lines in which a calibration describes itself."""

import math
from collections.abc import Iterator

from .record import Record


def describe(record: Record) -> str:
    return "\n".join([_method(record), *_effects(record), *_layer(record), *record.notes])


def _method(record: Record) -> str:
    start = f"Method: {record.method}."
    if record.method == "none":
        return f"{start} The predictions stay as they are."
    if record.method == "matrix":
        return f"{start} Each new logit is a weighted sum of the old ones, plus a shift."
    if record.task == "multilabel":
        fitted = int(((record.temperature != 1) | (record.shift != 0)).sum())
        return f"{start} Each label has its own fit, and {fitted} of {len(record.shift)} change."
    divided = f"divided by {float(record.temperature):.3g}"
    shifted = "shifted by an amount for each class"
    if record.task == "binary":
        shifted = f"shifted by {float(record.shift):+.3g}"
    steps = {"shift": shifted, "temperature": divided}.get(record.method)
    return f"{start} The logits are {steps or f'{divided} and then {shifted}'}."


def _effects(record: Record) -> Iterator[str]:
    before, after = record.before, record.after
    if record.method == "none":
        yield (
            f"Their log loss is {before['log_loss']:.4f}, their binned ECE {before['ece']:.1%} and "
            f"their accuracy {before['accuracy']:.1%}."
        )
        return
    data = "held-out data" if record.held_out else "the fitted data, which flatters the fit"
    yield (
        f"On {data}: log loss {before['log_loss']:.4f} -> {after['log_loss']:.4f}, binned ECE "
        f"{before['ece']:.1%} -> {after['ece']:.1%}, accuracy {before['accuracy']:.1%} -> "
        f"{after['accuracy']:.1%}."
    )
    yield " ".join(_decisions(record))


def _decisions(record: Record) -> Iterator[str]:
    what = "top class" if record.task == "multiclass" else "decision at 0.5"
    if record.matrix is None and not record.shift.any():
        yield f"No {what} changes."
        return
    if record.changed == 0:
        yield f"The {what} can change, though it did for none of these predictions."
    else:
        share = f"{record.changed:.1%}" if record.changed >= 0.001 else "under 0.1%"
        yield f"The {what} changes for {share} of these predictions."
    if record.task == "binary":
        threshold = _with_digits(float(record.shift.sigmoid()))
        yield f"To keep the old decisions, compare the new probability with {threshold}."
    elif record.task == "multilabel":
        yield "To keep the old decisions, compare the new probabilities with shift.sigmoid()."


def _layer(record: Record) -> Iterator[str]:
    if record.folded_into is not None:
        where = f"the layer {record.folded_into!r}" if record.folded_into else "the model's weights"
        yield (
            f"It is folded into {where}, and the model's output was checked. Save the model, and "
            "do not apply this result to its outputs again."
        )


def _with_digits(p: float) -> str:
    """Give four significant digits of a probability's distance from the nearer of 0 and 1."""
    distance = max(min(p, 1 - p), 1e-12)
    return f"{p:.{3 - math.floor(math.log10(distance))}f}"
