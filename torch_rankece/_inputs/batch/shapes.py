"""Check a batch's shapes and lay it out flat, without reading a value."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import repeat
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._budgets import is_large
from ..._warnings import warn_once
from ..options.shared import Options
from .chunking import blocks, flat_floats, floats, reduce_rows
from .conversion import convert, has_float64, wide_labels

NOT_ONE_HOT = 2**62  # the label of a row that should have been one-hot, for the check of values


class Batch(NamedTuple):
    """Entries in a line. The tensors may alias the input.

    `preds` and `target` are (n,) and (n,) for one binary column, (n, C) and (n,) for a distribution
    over classes, and (n, L) and (n, L) for labels. `preds` is then float32 or float64.

    A large distribution is the exception. It stays a view of the input, of shape (*shape, C) and in
    its dtype, and is read through `chunks` or `reduce_rows`. So does a large multilabel batch,
    along with its labels and weights.
    """

    preds: Tensor
    target: Tensor
    shape: tuple[int, ...] = ()  # (N, ...), from which the n entries were flattened
    weight: Tensor | None = None  # of the shape of target
    cluster: Tensor | None = None  # (n,)
    kept: int | None = None  # entries that are not ignored, if read from an accelerator
    group: Tensor | None = None  # (N,), each row's index among the groups

    @property
    def entries_per_row(self) -> int:
        return math.prod(self.shape[1:])

    @property
    def has_large_labels(self) -> bool:
        return self.target.ndim > 1 and is_large(self.preds)

    def ignored(self, options: Options) -> Tensor | None:
        """Of the shape of `target`."""
        ignored = None if options.ignore_index is None else self.target == options.ignore_index
        if self.weight is None:
            return ignored
        return self.weight == 0 if ignored is None else ignored | (self.weight == 0)

    def chunks(self, values: int) -> Iterator["Batch"]:
        """Successive flat batches of at most so many predictions, or of one entry.

        Each entry is a row of its own in them, and has the group of the row that it came from.
        """
        if self.preds.numel() == 0:
            return
        dims, start = max(self.preds.ndim - 1, 1), 0
        entries = max(values // math.prod(self.preds.shape[dims:]), 1)
        if self.target.ndim > 1:
            weights = repeat(None) if self.weight is None else blocks(self.weight, dims, entries)
            labels = zip(blocks(self.target, dims, entries), weights, strict=False)
        for block in blocks(self.preds, dims, entries):
            last = max(block.ndim - 2, 0)
            span = slice(start, start + math.prod(block.shape[: last + 1]))
            start = span.stop
            if self.target.ndim > 1:  # in the input's layout, since the stores want labels first
                target, weight = (x if x is None else x.flatten(0, last) for x in next(labels))
                preds = floats(block).flatten(0, last)
            else:
                target, weight = (x if x is None else x[span] for x in (self.target, self.weight))
                preds = flat_floats(block, last)
            cluster, group = None if self.cluster is None else self.cluster[span], None
            if self.group is not None:
                entry = torch.arange(span.start, span.stop, device=self.group.device)
                group = self.group[entry // self.entries_per_row]
            assert target is not None
            if weight is not None and has_float64(weight.device):
                weight = weight.double()
            yield Batch(preds, wide_labels(target), (len(preds),), weight, cluster, None, group)

    def flat(self) -> "Batch":
        """With large labels copied into a line, for what needs them all at once."""
        if not self.has_large_labels:
            return self
        weight = None if self.weight is None else self.weight.flatten(0, -2)
        preds, target = flat_floats(self.preds, -2), wide_labels(self.target).flatten(0, -2)
        return self._replace(preds=preds, target=target, weight=weight)


def arrange(options: Options, preds: Any, target: Any) -> Batch:
    preds, target = convert(preds, target)
    shape = target.shape
    if (
        options.task == "binary"
        and len(shape) == 1
        and preds.shape == shape
        and not options.next_token
    ):
        return Batch(
            preds if preds.element_size() > 2 else preds.float(), wide_labels(target), shape
        )
    preds, target = lay_out(options, preds, target)
    shape = target.shape[:-1] if options.task == "multilabel" else target.shape
    if options.next_token:
        if len(shape) != 2:
            raise ValueError(
                f"next_token=True needs labels of shape (N, T); got {tuple(shape)}. "
                "Keep the sequences apart: do not flatten them."
            )
        preds, target = preds[:, :-1], target[:, 1:]
        shape = target.shape[:2]
    last = len(shape) - 1
    if options.task == "multilabel" and is_large(preds):
        return Batch(preds, target, shape)
    if not (preds.ndim > target.ndim and is_large(preds)):
        preds = flat_floats(preds, last)
    return Batch(preds, wide_labels(target).flatten(0, last), shape)


def lay_out(options: Options, preds: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """Both as (N, ...), followed by the dimension of the classes or labels if they have one."""
    dim = options.class_dim or 1
    given = preds.shape, target.shape
    if options.task != "binary" and preds.shape == target.shape == (0,):  # an empty list
        preds = preds.reshape(0, options.columns)
        target = target.reshape_as(preds) if options.task == "multilabel" else target
    elif not _fits(options, *given, dim):
        preds, target = _unsqueezed(options, preds, target)
    shapes = preds.shape, target.shape
    if not _fits(options, *shapes, dim):
        raise ValueError(_mismatch(options, *given, dim))
    if options.task == "binary" and _one_column(*shapes, dim):
        shape = min(shapes, key=len)
        return preds.reshape(shape), target.reshape(shape)
    if options.class_dim is None and preds.ndim > 2 and _fits(options, *shapes, -1):
        warn_once(
            "class_dim",
            f"The {preds.shape[1]} classes of preds could be in dimension 1 or last, and are read "
            "as in dimension 1. Pass class_dim=1 or class_dim=-1 to say which.",
        )
    if target.ndim == preds.ndim:
        target = target.movedim(dim, -1)
        if options.task != "multilabel":
            target = target[..., 0] if target.shape[-1] == 1 else _classes(options, target)
    return preds.movedim(dim, -1), target


def _fits(options: Options, preds: torch.Size, target: torch.Size, dim: int) -> bool:
    if not preds or not target:
        return False
    if options.task == "binary" and _one_column(preds, target, dim):
        return True
    if options.task == "multilabel":
        return preds == target and without(preds, dim, options.columns) is not None
    columns = 2 if options.task == "binary" else options.columns
    entries = without(preds, dim, columns)
    return entries is not None and (preds == target or entries in (target, without(target, dim, 1)))


def _one_column(preds: torch.Size, target: torch.Size, dim: int) -> bool:
    return target in (preds, without(preds, dim, 1)) or preds == without(target, dim, 1)


def without(shape: torch.Size, dim: int, size: int) -> tuple[int, ...] | None:
    """The shape without its dimension of classes, if that has this size."""
    if len(shape) < 2 or shape[dim] != size:
        return None
    return shape[:-1] if dim == -1 else (shape[0], *shape[2:])


def _unsqueezed(options: Options, preds: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """A batch of one, from which `squeeze()` took the first dimension."""
    if target.ndim == 0 or (options.task == "multilabel" and target.shape == (options.columns,)):
        target = target[None]
    if len(target) == 1 and not _fits(options, preds.shape, target.shape, options.class_dim or 1):
        preds = preds[None]
    return preds, target


def _classes(options: Options, one_hot: Tensor) -> Tensor:
    (classes,) = reduce_rows(one_hot, lambda rows: [_classes_of(options, wide_labels(rows))])
    return classes.reshape(one_hot.shape[:-1])


def _classes_of(options: Options, one_hot: Tensor) -> Tensor:
    ones = one_hot == 1
    valid = (ones.sum(-1) == 1) & (one_hot.count_nonzero(-1) == 1)
    classes = ones.byte().argmax(-1).where(valid, NOT_ONE_HOT)
    if options.ignore_index is None:
        return classes
    return classes.masked_fill((one_hot == options.ignore_index).all(-1), options.ignore_index)


def _mismatch(options: Options, preds: torch.Size, target: torch.Size, dim: int) -> str:
    def form(columns: object) -> str:
        return f"(N, {columns}, ...)" if dim == 1 else f"(N, ..., {columns})"

    rule = {
        "binary": f"they must be equal, or preds {form('1 or 2')} against target (N, ...)",
        "multiclass": f"preds must be {form(options.columns)} against class indices (N, ...)",
        "multilabel": f"preds must be {form(options.columns)} and target the same",
    }[options.task]
    return (
        f"The shapes of preds {tuple(preds)} and target {tuple(target)} do not match. "
        f"For task={options.task!r} {rule}.{''.join(_remedies(options, preds, target, dim))}"
    )


def _remedies(options: Options, preds: torch.Size, target: torch.Size, dim: int) -> Iterator[str]:
    """Each change after which the shapes would fit."""
    if len(preds) < 2:
        return
    if _fits(options, preds, target, -dim):
        where = "last" if dim == 1 else "in dimension 1"
        yield f" The classes seem to come {where}: pass class_dim={-dim}, or use .movedim()."
        return
    if options.task != "binary" or len(preds) > len(target):
        if _fits(options, torch.Size([1, *preds]), torch.Size([1, *target]), dim):
            yield " If this is one image or sequence, pass preds[None] and target[None]."
        if len(preds) > 2 and _fits(options, preds[:1] + preds[2:], target, dim):
            yield " If dimension 1 holds several heads, pass the one that predicts, as preds[:, 0]."
    name = "num_labels" if options.task == "multilabel" else "num_classes"
    for other in dim, -dim:
        size = preds[other]
        if not 2 <= size <= 2**31:
            continue
        resized = Options(task="multiclass", num_classes=size)
        if options.task == "multilabel":
            resized = replace(options, num_labels=size)
        if _fits(resized, preds, target, other):
            change = f"{name}={size}" if other == dim else f"{name}={size} and class_dim={other}"
            if options.task == "binary":
                yield f" For {size} classes pass task='multiclass' and {change}."
            elif options.task == "multiclass" and size > options.columns:
                yield f" If preds has {size} classes, as with a padded vocabulary, pass {change}."
            else:
                yield f" If preds has {size} columns, pass {change}."
            return
