"""Check a batch's labels against its masks and against a language model's inputs."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from .._inputs.batch import Batch
from .._inputs.conversion import to_device_of
from .._inputs.options import Options
from .._inputs.shapes import given_shape
from .._warnings import warn_once
from .outputs import StepData, find_tensors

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


_OF_STAGE = {
    "train": ("train_mask",),
    "val": ("val_mask", "validation_mask", "eval_mask"),
    "test": ("test_mask", "eval_mask"),
}
_OF_POSITIONS = (
    *("attention_mask", "decoder_attention_mask", "attn_mask", "padding_mask", "pad_mask"),
    *("token_mask", "seq_mask", "sequence_mask", "pixel_mask", "node_mask"),
    *("completion_mask", "response_mask", "answer_mask", "assistant_masks"),
)
_OF_LABELS = ("loss_mask", "loss_masks", "valid_mask", "ignore_mask")
# In segmentation, a tensor with one of these names may be the labels themselves.
_MAYBE_LABELS = ("mask", "masks", "label_mask", "labels_mask", "target_mask")


def mask_names(stage: str) -> tuple[str, ...]:
    return *_OF_STAGE[stage], *_OF_LABELS, *_OF_POSITIONS, *_MAYBE_LABELS


class MaskCheck:
    """Count the scored entries on each side of each mask, since some hide by 0 and some by 1.

    The counts stay on the device until the epoch's end.
    """

    def __init__(self, stage: str, step_name: str) -> None:
        self._names, self._step_name = list(mask_names(stage)), step_name
        self._counts: dict[str, Tensor] = {}

    def add(self, options: Options, step: StepData, batch: Batch, found: dict[str, Tensor]) -> None:
        for name in [name for name in self._names if name in found]:
            mask = _laid_out(name, found[name], options, batch)
            if mask is None or (name in _MAYBE_LABELS and not step.labels_from_batch):
                # Such a tensor does not mask these labels, even if it once fitted by chance.
                self._names.remove(name)
                self._counts.pop(name, None)
                continue
            counts = _count(to_device_of(mask, batch.target) != 0, options, step, batch)
            self._counts[name] = self._counts.get(name, 0) + counts

    def warn(self, options: Options) -> None:
        for name, counts in self._counts.items():
            inside, outside, unlike_labels = counts.tolist()
            if inside and outside and (unlike_labels or name not in _MAYBE_LABELS):
                ignored = -100 if options.ignore_index is None else options.ignore_index
                option = ", and pass ignore_index=-100" if options.ignore_index is None else ""
                warn_once(
                    name,
                    f"The batch has {name!r}, but the calibration figures also count the entries "
                    f"that it hides. To leave them out, set their labels to {ignored}: in the "
                    f'batch, or in a "target" that {self._step_name} returns{option}.',
                )


def without_left_padding(options: Options, step: StepData, batch: Batch, mask: Any) -> Batch:
    """Ignore each text's first token where the prediction for it was made at a pad."""
    if mask is None or not (options.next_token or step.shifted) or len(batch.shape) != 2:
        return batch
    if mask.shape != given_shape(options, batch):
        return batch
    mask = to_device_of(mask, batch.target)
    first = torch.zeros(batch.shape, dtype=torch.bool, device=mask.device)
    first[:, : mask.shape[1] - 1] = (mask[:, :-1] == 0) & (mask[:, 1:] > 0)
    batch = batch.flat()
    first = first.view(-1, *[1] * (batch.target.ndim - 1))
    if options.ignore_index is not None:
        return batch._replace(target=batch.target.masked_fill(first, options.ignore_index))
    if batch.weight is not None:
        return batch._replace(weight=batch.weight.masked_fill(first, 0))
    return batch  # The pads are then scored too, and MaskCheck warns of that.


def _laid_out(name: str, mask: Tensor, options: Options, batch: Batch) -> Tensor | None:
    """Give a mask the labels' shape, then 1 or `num_labels`. Return None if it does not fit."""
    if mask.layout != torch.strided or mask.is_nested:
        return None
    shape = given_shape(options, batch)
    flattened = len(shape) == 1 and mask.numel() == shape[0]
    if flattened or [n for n in mask.shape if n != 1] == [n for n in shape if n != 1]:
        return mask.reshape(*shape, 1)
    if name in _OF_POSITIONS:
        return None
    if mask.shape == shape[:1]:
        return mask.view(-1, *[1] * len(shape)).expand(*shape, 1)
    if options.task == "multilabel" and mask.ndim == len(shape) + 1:
        mask = mask.movedim(options.class_dim or 1, -1)
        return mask if mask.shape == (*shape, options.columns) else None
    return None


def _count(inside: Tensor, options: Options, step: StepData, batch: Batch) -> Tensor:
    """Count the scored entries inside the mask, outside it, and where it differs from the label."""
    batch = batch.flat() if batch.is_distribution else batch
    shape = (*batch.shape, options.columns if batch.target.ndim > 1 else 1)
    ignored, positive = batch.ignored(options), (batch.target != 0).reshape(shape)
    scored = torch.ones_like(positive) if ignored is None else ~ignored.reshape(shape)
    outside = ~inside
    if options.next_token or (step.shifted and len(batch.shape) == 2):
        # The mask may be aligned with the predictions or with the labels, so its edges are skipped.
        inside, outside = (x[:, :-1] & x[:, 1:] for x in (inside, outside))
        scored, positive = (x[:, : inside.shape[1]] for x in (scored, positive))
    sides = inside, outside, inside != positive
    return torch.stack([(scored & side).count_nonzero() for side in sides])


class ShiftCheck:
    """Compare the label that is scored at t with the inputs at t + 1 and at a wrong offset.

    The counts stay on the device until the epoch's end.
    """

    def __init__(self, override: str) -> None:
        self._override = override
        self._mismatches: Tensor | None = None
        self._shifted_by_collator = False

    def resolved(self, options: Options, step: StepData, ids: Tensor | None) -> StepData:
        """Mark the step as shifted, or raise, going by the class of a Hugging Face output."""
        if options.next_token and is_aligned(step.kind):
            raise ValueError(
                f"A {step.kind.__name__} is aligned with its labels already. Leave next_token out."
            )
        if options.next_token or step.shifted or "CausalLM" not in _names(step.kind):
            return step
        if not self._shifted_by_collator:
            self._look_for_shift(options, step, ids)
        return step._replace(shifted=True)

    def add(self, options: Options, step: StepData, batch: Batch, ids: Tensor | None) -> None:
        if ids is None or step.shifted or is_aligned(step.kind) or options.task == "multilabel":
            return
        batch = batch.flat()
        shape = ids.shape if tuple(batch.shape) == (ids.numel(),) else batch.shape
        ignored = batch.ignored(options)
        scored = batch.target >= 0 if ignored is None else ~ignored
        wrong = 2 if options.next_token else 0
        counts = _mismatches(batch.target.reshape(shape), scored.reshape(shape), ids, wrong)
        if counts is not None:
            self._mismatches = counts if self._mismatches is None else self._mismatches + counts

    def warn(self, options: Options) -> None:
        at_next, at_wrong = (0, 0) if self._mismatches is None else self._mismatches.tolist()
        if options.next_token and _far_fewer(at_wrong, at_next):
            warn_once(
                "shifted twice",
                "The labels are input_ids shifted by one already, and next_token=True shifts them "
                "again, so position t is scored against token t + 2. Leave next_token out.",
            )
        if not options.next_token and at_wrong == 0 < at_next:
            warn_once(
                "not shifted",
                "The labels equal input_ids, as for a causal language model, but position t is "
                "scored against label t. For such a model pass next_token=True.",
            )

    def _look_for_shift(self, options: Options, step: StepData, ids: Tensor | None) -> None:
        """Raise unless the collator seems to have shifted the labels, waiting for the device."""
        if ids is not None and isinstance(target := step.target, Tensor):
            scored = target >= 0
            if options.ignore_index is not None:
                scored &= target != options.ignore_index
            if (counts := _mismatches(target, scored, ids, 0)) is not None:
                at_next, at_same = counts.tolist()
                self._shifted_by_collator = _far_fewer(at_next, at_same)
                if self._shifted_by_collator or at_next == at_same == 0:  # Equal zeros say nothing.
                    return
        raise ValueError(
            f"A {step.kind.__name__} predicts the next token. If the labels equal the inputs, as "
            "from Hugging Face's collators, pass next_token=True with class_dim=-1 and "
            "ignore_index=-100. If they are shifted already, put them in the batch as "
            f'"shift_labels", or pass {self._override}.'
        )


def is_aligned(kind: type) -> bool:
    return "Seq2SeqLM" in _names(kind) or "MaskedLM" in _names(kind)


def _names(kind: type) -> str:
    return " ".join(base.__name__ for base in kind.__mro__)


def _mismatches(target: Tensor, scored: Tensor, ids: Tensor, other: int) -> Tensor | None:
    """Count the labels t that differ from input t + 1, and those that differ from t + `other`."""
    if not (target.ndim == ids.ndim == 2 and len(target) == len(ids)):
        return None
    length = min(target.shape[1], ids.shape[1] - max(other, 1))
    if length < 1 or not 0 <= ids.shape[1] - target.shape[1] <= 2:
        return None
    ids, target, scored = to_device_of(ids, target), target[:, :length], scored[:, :length]
    differ = (scored & (target != ids[:, offset : offset + length]) for offset in (1, other))
    return torch.stack([x.count_nonzero() for x in differ])


def _far_fewer(count: int, other: int) -> bool:
    """Allow a few mismatches, since the label at the end of a packed text is not the next input."""
    return 10 * count < other
