"""Check a batch's labels against its masks and against a language model's inputs."""

from typing import Any

from torch import Tensor
from torch.nn import Module

from ..._inputs.batch.entries import Batch
from ..._inputs.options.shared import Options
from ..reading.outputs import StepData, find_tensors
from .masks import MaskCheck, mask_names, without_left_padding
from .shifts import ShiftCheck

_OF_ENCODER = ("input_ids", "attention_mask")


class LabelChecks:
    """The checks of one pass over one loader.

    The messages call the user's function `step_name`, and show `override` as the argument that
    replaces the usual reading of a batch.
    """

    def __init__(
        self, model: Module, stage: str, options: Options, step_name: str, override: str
    ) -> None:
        self._model, self._stage, self._options = model, stage, options
        self._masks, self._shift = MaskCheck(stage, step_name), ShiftCheck(override)
        self._names: list[str] | None = None

    def find(self, step: StepData, batch: Any) -> dict[str, Tensor]:
        """Return the batch's masks and `input_ids`, under the names that the first batch had."""
        if self._names is None:
            found = find_tensors(batch, ("input_ids", *mask_names(self._stage)))
            apart = bool(found) and _is_encoder_decoder(self._model, step, batch)
            self._names = [name for name in found if not (apart and name in _OF_ENCODER)]
        return find_tensors(batch, self._names) if self._names else {}

    def resolved(self, step: StepData, found: dict[str, Tensor]) -> StepData:
        """Mark a causal model's step whose labels are shifted, and raise if the shift is wrong."""
        return self._shift.resolved(self._options, step, found.get("input_ids"))

    def apply(
        self, options: Options, step: StepData, batch: Batch, found: dict[str, Tensor]
    ) -> Batch:
        """Note what speaks against these labels, and ignore those that follow left padding."""
        if not found:
            return batch
        batch = without_left_padding(options, step, batch, found.get("attention_mask"))
        self._masks.add(options, step, batch, found)
        self._shift.add(options, step, batch, found.get("input_ids"))
        return batch

    def warn(self) -> None:
        self._shift.warn(self._options)
        self._masks.warn(self._options)


def _is_encoder_decoder(model: Module, step: StepData, batch: Any) -> bool:
    """Return whether the inputs and labels are different texts, as an encoder-decoder's are."""
    configs = (getattr(module, "config", None) for module in model.modules())
    return (
        "Seq2Seq" in step.kind.__name__
        or bool(find_tensors(batch, ("decoder_input_ids", "decoder_attention_mask")))
        or any(getattr(config, "is_encoder_decoder", None) is True for config in configs)
    )
