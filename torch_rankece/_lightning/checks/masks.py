"""Notice a mask in the batch that the step applies, and the callback would not."""

from typing import Any

import torch
from torch import Tensor

from ..._inputs.batch.conversion import to_device_of
from ..._inputs.batch.entries import Batch
from ..._inputs.options.shared import Options
from ..._warnings import warn_once
from ..reading.outputs import StepData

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
                # It is no mask of these labels, even if it fitted earlier batches by chance.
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
    if mask.shape != _shape_of_labels(options, batch):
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


def _shape_of_labels(options: Options, batch: Batch) -> tuple[int, ...]:
    """Return the shape that the labels had before `next_token` dropped the first of each row."""
    return (batch.shape[0], batch.shape[1] + 1) if options.next_token else tuple(batch.shape)


def _laid_out(name: str, mask: Tensor, options: Options, batch: Batch) -> Tensor | None:
    """Give a mask the labels' shape, then 1 or `num_labels`. Return None if it does not fit."""
    if mask.layout != torch.strided or mask.is_nested:
        return None
    shape = _shape_of_labels(options, batch)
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
