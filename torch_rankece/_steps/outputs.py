"""Find the predictions, labels, clusters and weights in a step's output and in its batch."""

from collections.abc import Iterator, Mapping, Sequence, Sized
from dataclasses import is_dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._inputs.batch import Batch
from .._inputs.options import UNIT_NAMES, Options
from .._inputs.shapes import arrange_with_units

_OTHER_TARGETS = ("targets", "label", "y", "y_true", "gt", "ground_truth")
STEP_TARGETS = ("target", "labels", *_OTHER_TARGETS)
BATCH_TARGETS = ("labels", "target", *_OTHER_TARGETS)
HIDDEN_LABEL = -100  # Hugging Face gives this label to a token that is not scored.


class StepData(NamedTuple):
    preds: Any
    target: Any
    from_logits: bool
    cluster: Any = None
    sample_weight: Any = None
    group: Tensor | None = None  # each row's index among the groups
    shifted: bool = False  # whether label t is the token after input t already
    kind: type = object  # the type of the output that held the predictions
    labels_from_batch: bool = False


def batch_labels(options: Options, step: StepData, outputs: Any, batch: Any) -> StepData:
    """Give the step the batch's labels as its target, which is None if the batch has none."""
    target = find_entry(batch, BATCH_TARGETS[:2])[1]
    if target is None:
        target = batch[1] if is_pair(batch) else find_entry(batch, BATCH_TARGETS)[1]
    step = step._replace(target=target, labels_from_batch=True)
    shifted = find_entry(batch, ("shift_labels",))[1]
    if not isinstance(shifted, Tensor):
        return step
    if target is not None and shifted.shape != getattr(target, "shape", None):
        return step
    per_token = any(getattr(x, "ndim", 0) > 1 for x in find_units(outputs, batch).values())
    if target is None or not (per_token and options.next_token):
        return step._replace(target=shifted, shifted=True)
    # The labels go back by one, so that `next_token` shifts them with each token's weight.
    moved, ignored = shifted.roll(1, -1), options.ignore_index
    hidden = torch.as_tensor(target).to(moved) if ignored is None else ignored
    return step._replace(target=moved.where(moved != HIDDEN_LABEL, hidden))


def options_of(step: StepData, options: Options) -> Options:
    """Return the options under which this step's predictions and labels are to be read."""
    options = replace(options, from_logits=step.from_logits)
    if not step.shifted:
        return options
    # Hugging Face's shift_labels end in -100, even where nothing is padded.
    ignored = HIDDEN_LABEL if options.ignore_index is None else options.ignore_index
    return replace(options, next_token=False, ignore_index=ignored)


def arranged(step: StepData, options: Options) -> Batch:
    units = step.cluster, step.sample_weight
    return arrange_with_units(options_of(step, options), step.preds, step.target, *units)


def first_rows(values: dict[str, Any], real: int, size: int) -> dict[str, Any]:
    """Return a view of the first `real` rows of each value that has `size` rows."""
    return {name: x[:real] for name, x in values.items() if rows_of(x) == size}


def rows_of(values: Any) -> int:
    return len(values) if isinstance(values, Sized) and getattr(values, "shape", None) != () else 0


def find_units(outputs: Any, batch: Any) -> dict[str, Any]:
    """Return the `cluster` and `sample_weight` of the step's outputs, or else of the batch."""
    found: dict[str, Any] = {}
    for source in batch, outputs:
        found |= {
            name: x for name in UNIT_NAMES if (x := find_entry(source, (name,))[1]) is not None
        }
    return found


def find_entry(source: Any, names: tuple[str, ...]) -> tuple[str, Any]:
    for name in names:
        value = source.get(name) if isinstance(source, Mapping) else getattr(source, name, None)
        if value is not None and not callable(value):  # A tensor has a method named "gt".
            return name, value
    return "", None


def find_tensors(batch: Any, names: Sequence[str]) -> dict[str, Tensor]:
    """Find tensors by name in the batch, or in a mapping such as that of `(inputs, labels)`."""
    parts = (
        [x for x in batch[:2] if isinstance(x, Mapping)]
        if type(batch) in (tuple, list)
        else [batch]
    )
    found = (find_entry(part, (name,)) for part in parts for name in names)
    return {name: value for name, value in found if isinstance(value, Tensor)}


def tensors_in(value: Any) -> Iterator[Tensor]:
    """Yield the tensors in nested mappings, tuples, lists and dataclasses."""
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, Mapping | tuple | list):
        for part in value.values() if isinstance(value, Mapping) else value:
            yield from tensors_in(part)
    elif is_dataclass(value):
        yield from tensors_in(getattr(value, "__dict__", None))


def is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2


def describe(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"a mapping with the keys {list(value)}"
    if isinstance(value, Tensor):
        return f"a tensor of shape {tuple(value.shape)}"
    if isinstance(value, tuple | list):
        return f"a sequence of {len(value)}"
    return "None" if value is None else f"a {type(value).__name__}"
