"""Small batches wait as copies and are packed together: their cost is all in the number of calls.

A queue is a list in which preds and target alternate.
"""

import torch
from torch import Tensor

_VALUES, _BATCHES = 2**15, 64


def alike(queue: list[Tensor], preds: Tensor, target: Tensor) -> bool:
    if not queue:
        return False
    first = queue[0]
    same_types = first.dtype == preds.dtype and queue[1].dtype == target.dtype
    return same_types and first.ndim == preds.ndim and first.device == preds.device


def extended(queue: list[Tensor], preds: Tensor, target: Tensor) -> list[Tensor] | None:
    """The queue with a copy of the batch, if there is room."""
    batches = len(queue) // 2 + 1
    if batches < _BATCHES and batches * preds.numel() < _VALUES:
        return [*queue, preds.clone(), target.clone()]
    return None


def joined(batches: list[Tensor]) -> tuple[Tensor, Tensor]:
    """One batch from a list in which preds and target alternate."""
    if len(batches) == 2:
        return batches[0], batches[1]
    return torch.cat(batches[::2]), torch.cat(batches[1::2])
