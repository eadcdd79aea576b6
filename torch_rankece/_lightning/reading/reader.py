"""Read a Lightning step's predictions and labels, from where the callback's options say."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor
from torch.nn import Module

from ..._inputs.options import Options
from ..._steps.outputs import STEP_TARGETS, StepData, batch_labels, describe, find_entry, is_pair

Extract = Callable[[Any, Any], tuple[Tensor, Tensor] | None]

STEPS = {
    "train": "training_step",
    "val": "validation_step",
    "test": "test_step",
    "predict": "predict_step",
}
# The explicit names go first: beside them, "preds" often holds predicted classes.
_PREDICTIONS = ("probs", "logits", "preds")
EXTRACT = "extract=lambda outputs, batch: (preds, target)"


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
        if preds is None and self.output_of is None and is_pair(source):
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
        if pair is None or (source is None and is_pair(pair) and pair[0] is None):
            return None
        if not is_pair(pair):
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


def is_nothing(outputs: Any) -> bool:
    """Return whether a step returned None, which Lightning can pass on as {}."""
    return outputs is None or (isinstance(outputs, dict) and not outputs)


def _loss(stage: str) -> str:
    return '"loss": loss, ' if stage == "train" else ""
