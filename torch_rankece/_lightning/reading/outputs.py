"""Find the predictions and labels in what a step returned."""

from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import Module

from ..._inputs.options.arguments import UNIT_NAMES
from ..._inputs.options.shared import Options

Extract = Callable[[Any, Any], tuple[Tensor, Tensor] | None]

STEPS = {
    "train": "training_step",
    "val": "validation_step",
    "test": "test_step",
    "predict": "predict_step",
}
# The explicit names go first: beside them, "preds" often holds predicted classes.
_PREDICTIONS = ("probs", "logits", "preds")
_OTHER_TARGETS = ("targets", "label", "y", "y_true", "gt", "ground_truth")
STEP_TARGETS = ("target", "labels", *_OTHER_TARGETS)
BATCH_TARGETS = ("labels", "target", *_OTHER_TARGETS)
HIDDEN_LABEL = -100  # Hugging Face gives this label to a token that is not scored.
EXTRACT = "extract=lambda outputs, batch: (preds, target)"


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


class Call(NamedTuple):
    """One run of the submodule."""

    kind: type  # the type of its output
    output: Any  # a snapshot of the output, or of only its entry with the predictions


@dataclass(frozen=True)
class StepReader:
    options: Options
    extract: Extract | None
    output_of: str | None
    named_by: str = "output_of"  # the option that named that submodule
    group_by: str | int | None = None

    def __post_init__(self) -> None:
        if self.extract is not None and not callable(self.extract):
            raise ValueError(
                f"extract must be a function of (outputs, batch); got {self.extract!r}."
            )
        if not isinstance(self.output_of, str | None):
            raise ValueError(
                "output_of must be a submodule's name, such as 'model', or '' for the "
                f"LightningModule's forward; got a {type(self.output_of).__name__}."
            )

    @property
    def source(self) -> str:
        """The option that named the submodule, with its value, as messages show it."""
        return f"{self.named_by}={self.output_of!r}"

    @property
    def entries_to_keep(self) -> tuple[str, ...] | None:
        """The names of the entries that may be read in the submodule's output, or None for all."""
        return None if self.extract is not None else self._prediction_names

    def submodule(self, model: Module) -> Module:
        try:
            return model.get_submodule(self.output_of or "")
        except AttributeError as error:
            children = list(dict(model.named_children()))
            itself = " Use '' for its forward." if self.named_by == "output_of" else ""
            raise ValueError(
                f"{self.source} names no submodule of {type(model).__name__}, whose own are "
                f"{children}.{itself}"
            ) from error

    def read(self, stage: str, outputs: Any, calls: list[Call], batch: Any) -> StepData | None:
        """Return the step's predictions and labels, or None if it skipped its batch."""
        kind, source = type(outputs), outputs
        if self.output_of is not None:
            if not calls and is_nothing(outputs):
                return None
            if len(calls) != 1:
                raise ValueError(self._not_once(stage, len(calls)))
            kind, source = calls[0]
        if self.extract is not None:
            return self._extracted(self.extract, source, batch)
        if is_nothing(source):
            return None
        from_logits = self.options.from_logits
        name, preds = find_entry(source, self._prediction_names)
        if self.output_of is not None and isinstance(source, Tensor):
            preds = source
        if preds is None and self.output_of is None and _is_pair(source):
            return StepData(source[0], source[1], from_logits)
        if preds is None:
            raise ValueError(self.no_predictions(stage, source))
        own = find_entry(outputs, STEP_TARGETS)[1]
        step = StepData(preds, own, from_logits or name == "logits", kind=kind)
        return step if own is not None else self._with_batch_labels(step, stage, outputs, batch)

    def no_predictions(self, stage: str, source: Any = None) -> str:
        if self.output_of is not None and source is None:
            return self._not_once(stage, 0)
        if self.output_of is not None:
            return (
                f"{self.source} gave {describe(source)}, not a tensor or one of "
                f"{self._prediction_names}. Pass {EXTRACT}, which gets that output."
            )
        probs = "" if self.options.from_logits else ' (or "probs" for probabilities)'
        return (
            f"CalibrationCallback found none of {self._prediction_names} in what {STEPS[stage]} "
            f'returned ({describe(source)}). End it with `return {{{_loss(stage)}"logits": '
            f'logits, "target": y}}`{probs}, name the submodule that gives the predictions with '
            f"output_of, or pass {EXTRACT}."
        )

    @property
    def _prediction_names(self) -> tuple[str, ...]:
        return _PREDICTIONS[1:] if self.options.from_logits else _PREDICTIONS

    def _with_batch_labels(self, step: StepData, stage: str, outputs: Any, batch: Any) -> StepData:
        step = batch_labels(self.options, step, outputs, self._without_groups(batch))
        if step.target is None:
            raise ValueError(
                f"CalibrationCallback found no labels in what {STEPS[stage]} returned "
                f"({describe(outputs)}) or in the batch ({describe(batch)}). Return a dict with "
                f'{_loss(stage)}"target": y among its entries, or pass {EXTRACT}.'
            )
        return step

    def _without_groups(self, batch: Any) -> Any:
        """Drop the groups from a batch such as `(x, y, hospital)`, which leaves `(x, y)`."""
        if isinstance(self.group_by, int) and isinstance(batch, tuple | list) and len(batch) == 3:
            return [part for index, part in enumerate(batch) if index != self.group_by % 3]
        return batch

    def _extracted(self, extract: Extract, source: Any, batch: Any) -> StepData | None:
        try:
            pair = extract(source, batch)
        except (TypeError, AttributeError):
            if source is None:  # `extract` needs the outputs, and the step skipped this batch.
                return None
            raise
        if pair is None or (source is None and _is_pair(pair) and pair[0] is None):
            return None
        if not _is_pair(pair):
            raise ValueError(f"extract must return (preds, target); got {describe(pair)}.")
        return StepData(pair[0], pair[1], self.options.from_logits)

    def _not_once(self, stage: str, calls: int) -> str:
        what = f"{self.source} {f'ran {calls} times' if calls else 'never ran'} in {STEPS[stage]}"
        if self.named_by == "scaler" and not calls:
            return (
                f"{what}. Pass the logits through it in forward, as in `return "
                f"self.{self.output_of}(logits)`, and let the step call forward."
            )
        if self.named_by == "scaler":
            return (
                f"{what}, so it is not clear which of its outputs are the predictions. Call it "
                "once, on the logits that the labels belong to. Or return those from the step, and "
                f"pass from_logits=True with {EXTRACT}."
            )
        cause = "" if calls else " TorchScript, and a function of its weights, do not call it."
        return (
            f"{what}, but must run once.{cause} Name another submodule, or leave output_of out "
            "and return the predictions from the step."
        )


def batch_labels(options: Options, step: StepData, outputs: Any, batch: Any) -> StepData:
    """Give the step the batch's labels as its target, which is None if the batch has none."""
    target = find_entry(batch, BATCH_TARGETS[:2])[1]
    if target is None:
        target = batch[1] if _is_pair(batch) else find_entry(batch, BATCH_TARGETS)[1]
    step = step._replace(target=target, labels_from_batch=True)
    shifted = find_entry(batch, ("shift_labels",))[1]
    if not isinstance(shifted, Tensor):
        return step
    if target is not None and shifted.shape != getattr(target, "shape", None):
        return step
    per_token = any(getattr(x, "ndim", 0) > 1 for x in units(outputs, batch).values())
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


def first_rows(values: dict[str, Any], real: int, size: int) -> dict[str, Any]:
    """Return a view of the first `real` rows of each value that has `size` rows."""
    return {name: x[:real] for name, x in values.items() if rows_of(x) == size}


def rows_of(values: Any) -> int:
    return len(values) if isinstance(values, Sized) and getattr(values, "shape", None) != () else 0


def units(outputs: Any, batch: Any) -> dict[str, Any]:
    """Return the `cluster` and `sample_weight` of the step's outputs, or else of the batch."""
    found: dict[str, Any] = {}
    for source in batch, outputs:
        found |= {
            name: x for name in UNIT_NAMES if (x := find_entry(source, (name,))[1]) is not None
        }
    return found


def is_nothing(outputs: Any) -> bool:
    """Return whether a step returned None, which Lightning can pass on as {}."""
    return outputs is None or (isinstance(outputs, dict) and not outputs)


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


def _loss(stage: str) -> str:
    return '"loss": loss, ' if stage == "train" else ""


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2


def describe(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"a mapping with the keys {list(value)}"
    if isinstance(value, Tensor):
        return f"a tensor of shape {tuple(value.shape)}"
    if isinstance(value, tuple | list):
        return f"a sequence of {len(value)}"
    return "None" if value is None else f"a {type(value).__name__}"
