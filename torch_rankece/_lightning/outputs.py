"""Find the predictions and labels in what a step returned."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from .._inputs.arguments import UNIT_NAMES
from .._inputs.options import Options
from .._warnings import warn

Extract = Callable[[Any, Any], tuple[Tensor, Tensor] | None]

STEPS = {"train": "training_step", "val": "validation_step", "test": "test_step"}
# The explicit names go first: beside them, "preds" often holds predicted classes.
_PREDICTIONS = ("probs", "logits", "preds")
_OTHER_TARGETS = ("targets", "label", "y", "y_true", "gt", "ground_truth")
_STEP_TARGETS = ("target", "labels", *_OTHER_TARGETS)
_BATCH_TARGETS = ("labels", "target", *_OTHER_TARGETS)
_EXTRACT = "extract=lambda outputs, batch: (preds, target)"


class StepData(NamedTuple):
    preds: Any
    target: Any
    from_logits: bool
    cluster: Any = None
    sample_weight: Any = None
    group: Tensor | None = None  # each row's index among the groups


@dataclass(frozen=True)
class StepReader:
    options: Options
    extract: Extract | None
    output_of: str | None
    named_by: str = "output_of"  # the option that named that submodule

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
        """The submodule, as the user named it."""
        return f"{self.named_by}={self.output_of!r}"

    def read(self, stage: str, outputs: Any, captured: list[Any], batch: Any) -> StepData | None:
        """None if the step skipped its batch."""
        source = outputs
        if self.output_of is not None:
            if not captured and is_nothing(outputs):
                return None
            if len(captured) != 1:
                raise ValueError(self._not_once(stage, len(captured)))
            source = captured[0]
        if self.extract is not None:
            return self._extracted(self.extract, source, batch)
        if is_nothing(source):
            return None
        self._check_shift(source)
        from_logits = self.options.from_logits
        name, preds = find_entry(source, _PREDICTIONS[1:] if from_logits else _PREDICTIONS)
        if self.output_of is not None and isinstance(source, Tensor):
            preds = source
        if preds is None and self.output_of is None and _is_pair(source):
            return StepData(source[0], source[1], from_logits)
        if preds is None:
            raise ValueError(self.no_predictions(stage, source))
        return StepData(preds, _target(stage, outputs, batch), from_logits or name == "logits")

    def no_predictions(self, stage: str, source: Any = None) -> str:
        names = _PREDICTIONS[1:] if self.options.from_logits else _PREDICTIONS
        if self.output_of is not None and source is None:
            return self._not_once(stage, 0)
        if self.output_of is not None:
            return (
                f"{self.source} gave {_describe(source)}, not a tensor or one of "
                f"{names}. Pass {_EXTRACT}, which gets that output."
            )
        loss = '"loss": loss, ' if stage == "train" else ""
        return (
            f"CalibrationCallback found none of {names} in what {STEPS[stage]} returned "
            f'({_describe(source)}). End it with `return {{{loss}"logits": logits, "target": y}}`, '
            f"name the submodule that gives the predictions with output_of, or pass {_EXTRACT}."
        )

    def warn_if_unshifted(self, step: StepData, batch: Any) -> None:
        """Labels that equal the inputs are a causal model's, whatever the step returned."""
        ids, target = find_entry(batch, ("input_ids",))[1], step.target
        if self.options.next_token or not (isinstance(ids, Tensor) and isinstance(target, Tensor)):
            return
        if ids.shape == target.shape and ids.device == target.device:
            labelled = (
                target != self.options.ignore_index if self.options.ignore_index else target >= 0
            )
            if labelled.any() & (target == ids)[labelled].all():
                warn(
                    "The labels equal input_ids, as for a causal language model, but position t is "
                    "scored against label t. For such a model pass next_token=True."
                )

    def _extracted(self, extract: Extract, source: Any, batch: Any) -> StepData | None:
        try:
            pair = extract(source, batch)
        except (TypeError, AttributeError):
            if source is None:  # it needs the outputs, and the step skipped this batch
                return None
            raise
        if pair is None or (source is None and _is_pair(pair) and pair[0] is None):
            return None
        if not _is_pair(pair):
            raise ValueError(f"extract must return (preds, target); got {_describe(pair)}.")
        return StepData(pair[0], pair[1], self.options.from_logits)

    def _check_shift(self, source: Any) -> None:
        """Hugging Face's outputs say by their class whether the loss shifts the labels."""
        kinds = " ".join(kind.__name__ for kind in type(source).__mro__)
        if "CausalLM" in kinds and not self.options.next_token:
            raise ValueError(
                f"A {type(source).__name__} predicts the next token, so its labels must be "
                "shifted. Pass next_token=True with class_dim=-1 and ignore_index=-100, or "
                f"{_EXTRACT}."
            )
        if self.options.next_token and ("Seq2SeqLM" in kinds or "MaskedLM" in kinds):
            raise ValueError(
                f"A {type(source).__name__} is aligned with its labels already. Leave next_token "
                "out."
            )

    def _not_once(self, stage: str, calls: int) -> str:
        what = f"{self.source} {f'ran {calls} times' if calls else 'never ran'}"
        cause = "" if calls else " TorchScript, and a function of its weights, do not call it."
        return (
            f"{what} in {STEPS[stage]}, but must run once.{cause} Name another submodule, or "
            "return the predictions from the step."
        )


def units(outputs: Any, batch: Any) -> dict[str, Any]:
    """The `cluster` and `sample_weight` of the step, or else of the batch."""
    found: dict[str, Any] = {}
    for source in batch, outputs:
        found |= {
            name: x for name in UNIT_NAMES if (x := find_entry(source, (name,))[1]) is not None
        }
    return found


def is_nothing(outputs: Any) -> bool:
    """A step may return None, which Lightning can pass on as {}."""
    return outputs is None or (isinstance(outputs, dict) and not outputs)


def find_entry(source: Any, names: tuple[str, ...]) -> tuple[str, Any]:
    for name in names:
        value = source.get(name) if isinstance(source, Mapping) else getattr(source, name, None)
        if value is not None and not callable(value):  # a tensor has a method gt
            return name, value
    return "", None


def _target(stage: str, outputs: Any, batch: Any) -> Any:
    target = find_entry(outputs, _STEP_TARGETS)[1]
    if target is None:
        target = find_entry(batch, _BATCH_TARGETS[:2])[1]
    if target is None:
        target = batch[1] if _is_pair(batch) else find_entry(batch, _BATCH_TARGETS)[1]
    if target is None:
        raise ValueError(
            f"CalibrationCallback found no labels in what {STEPS[stage]} returned "
            f'({_describe(outputs)}) or in the batch ({_describe(batch)}). Add "target": y to the '
            f"returned dict, or pass {_EXTRACT}."
        )
    return target


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2


def _describe(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"a mapping with the keys {list(value)}"
    if isinstance(value, Tensor):
        return f"a tensor of shape {tuple(value.shape)}"
    if isinstance(value, tuple | list):
        return f"a sequence of {len(value)}"
    return "None" if value is None else f"a {type(value).__name__}"
