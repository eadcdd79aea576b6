"""Find the predictions and labels in what a step returned."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor

# The explicit names go first: beside them, "preds" often holds predicted classes.
_PREDICTIONS = ("probs", "logits", "preds")
_TARGETS = ("target", "labels")


class Reading(NamedTuple):
    preds: Any
    target: Any
    from_logits: bool


def read(outputs: Any, batch: Any, from_logits: bool, step: str) -> Reading:
    names = _PREDICTIONS[1:] if from_logits else _PREDICTIONS
    name, preds = _first(outputs, names)
    if preds is None and isinstance(outputs, tuple | list) and len(outputs) == 2:
        return Reading(outputs[0], outputs[1], from_logits)
    if preds is None:
        loss = '"loss": loss, ' if step == "training_step" else ""
        raise ValueError(
            f"CalibrationCallback found none of {names} in what {step} returned "
            f'({_describe(outputs)}). End it with `return {{{loss}"logits": logits, "target": y}}` '
            "or pass extract=lambda outputs, batch: (preds, target)."
        )
    target = _first(outputs, _TARGETS)[1]
    if target is None:
        target = _first(batch, _TARGETS[::-1])[1]
    if target is None and isinstance(batch, tuple | list) and len(batch) == 2:
        target = batch[1]
    if target is None:
        raise ValueError(
            f"CalibrationCallback found no labels in what {step} returned ({_describe(outputs)}) "
            f'or in the batch ({_describe(batch)}). Add "target": y to the returned dict, or pass '
            "extract=lambda outputs, batch: (preds, target)."
        )
    return Reading(preds, target, from_logits or name == "logits")


def read_extracted(pair: Any, from_logits: bool) -> Reading:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError(f"extract must return (preds, target); got {_describe(pair)}.")
    return Reading(pair[0], pair[1], from_logits)


def _first(source: Any, names: tuple[str, ...]) -> tuple[str, Any]:
    for name in names:
        value = source.get(name) if isinstance(source, Mapping) else getattr(source, name, None)
        if value is not None:
            return name, value
    return "", None


def _describe(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"a mapping with the keys {list(value)}"
    if isinstance(value, Tensor):
        return f"a tensor of shape {tuple(value.shape)}"
    if isinstance(value, tuple | list):
        return f"a sequence of {len(value)}"
    return "None" if value is None else f"a {type(value).__name__}"
