"""Reduce a batch to binary problems, without reading a value."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..options.shared import Options
from .chunking import reduce_rows
from .entries import Batch


class BinaryProblems(NamedTuple):
    """Binary problems, one a row: probabilities, labels and the entries to leave out."""

    z: Tensor
    y: Tensor
    ignored: Tensor | None
    weight: Tensor | None = None
    cluster: Tensor | None = None
    entries_per_row: int = 1  # So many consecutive entries come from one row of the batch.
    kept: int | None = None  # how many entries count, if a check on an accelerator has noted it
    group: Tensor | None = None  # (1, rows of the batch)

    def to(self, device: torch.device) -> "BinaryProblems":
        return BinaryProblems._make(x.to(device) if isinstance(x, Tensor) else x for x in self)

    def select(self, rows: slice) -> "BinaryProblems":
        """Return some of the problems. A tensor of one row holds for all, and stays whole."""
        return BinaryProblems._make(
            x[rows] if isinstance(x, Tensor) and len(x) > 1 else x for x in self
        )


def binary_problems(options: Options, batch: Batch) -> BinaryProblems:
    """Reduce an arranged batch to tensors of shape (problems, samples)."""
    batch = batch.flat()
    preds, target, ignored = batch.preds, batch.target, batch.ignored(options)
    if preds.ndim == target.ndim:
        z, y = _sigmoid(preds) if options.from_logits else preds, target == 1
    else:
        z, *top = reduce_rows(preds, partial(_probabilities, options))
        if options.task == "binary":
            y = target == 1
        elif options.mode == "confidence":
            y = top[0] == target
        else:
            y = target[:, None] == torch.arange(options.columns, device=preds.device)
    ignored, weight, cluster = (
        x if x is None else _rows(x) for x in (ignored, batch.weight, batch.cluster)
    )
    return BinaryProblems(
        _rows(z if options.from_logits else z.clamp(0, 1)),
        _rows(y),
        ignored,
        weight,
        cluster,
        batch.entries_per_row,
        None if batch.kept is None else batch.kept[0],
        None if batch.group is None else batch.group[None],
    )


def _probabilities(options: Options, preds: Tensor) -> tuple[Tensor, ...]:
    """Return the probabilities that the task scores, and in confidence mode the top class."""
    probs = _softmax(preds) if options.from_logits else preds
    if options.task == "binary":
        return (probs[:, 1],)
    return top_class(probs) if options.mode == "confidence" else (probs,)


def _rows(x: Tensor) -> Tensor:
    return x[None] if x.ndim == 1 else x.T


def _sigmoid(logits: Tensor) -> Tensor:
    # torch.sigmoid rounds the last few elements of a tensor differently from the others. Equal
    # logits would then tie or not depending on the batch size.
    return logits.neg().exp_().add_(1).reciprocal_()


def _softmax(logits: Tensor) -> Tensor:
    return logits.clamp(max=torch.finfo(logits.dtype).max).softmax(1)  # +inf would give NaN


def top_class(probs: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row's maximum, and the first class that attains it."""
    if not probs.is_cpu or type(probs) is not Tensor:
        return probs.max(1)
    top = torch.from_numpy(probs.numpy().argmax(1))  # NumPy's is vectorised, unlike torch's.
    return probs.gather(1, top[:, None])[:, 0], top
