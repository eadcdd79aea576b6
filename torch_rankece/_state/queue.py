"""Queue copies of small batches and add them together, as their cost is in the number of calls.

A queue is a list in which preds and target alternate.
"""

import torch
from torch import Tensor

from .._budgets import QUEUED_BATCHES, QUEUED_VALUES
from .._inputs.batch.entries import Batch


def fits_queue(queue: list[Tensor], batch: Batch) -> bool:
    """Return whether the batch can be joined to those that wait. A large one would be copied."""
    if not queue or batch.preds.numel() >= QUEUED_VALUES:
        return False
    first, preds = queue[0], batch.preds
    same_types = first.dtype == preds.dtype and queue[1].dtype == batch.target.dtype
    return same_types and first.ndim == preds.ndim and first.device == preds.device


def enqueued(queue: list[Tensor], batch: Batch) -> list[Tensor] | None:
    """Return the queue with a copy of the batch, or None if it is full or `kept` would be lost."""
    batches = len(queue) // 2 + 1
    if (
        batch.kept is None
        and batches < QUEUED_BATCHES
        and batches * batch.preds.numel() < QUEUED_VALUES
    ):
        return [*queue, batch.preds.clone(), batch.target.clone()]
    return None


def as_batch(queue: list[Tensor], last: Batch | None = None) -> Batch:
    """Join the queued batches, followed by `last`, into one batch."""
    if last is not None:
        return as_batch([*queue, last.preds, last.target]) if queue else last
    if len(queue) == 2:
        return Batch(queue[0], queue[1])
    return Batch(torch.cat(queue[::2]), torch.cat(queue[1::2]))
