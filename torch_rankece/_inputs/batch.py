"""A batch that has been laid out, the chunks in which it is read, and its binary problems."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._budgets import chunk_values, is_large
from .conversion import wide_labels, wide_weights
from .options import Options


def blocks(x: Tensor, entry_dims: int, entries: int) -> Iterator[Tensor]:
    """Yield views of at most `entries` entries each, which lie along the first `entry_dims` of x.

    Flattening those dimensions first would copy a tensor that was sliced or transposed.
    """
    inner = math.prod(x.shape[1:entry_dims])
    if inner * len(x) <= entries:  # `split` would be slow for this usual case.
        yield x
    elif inner <= entries:
        yield from x.split(entries // inner)
    else:
        for row in x:
            yield from blocks(row, entry_dims - 1, entries)


def floats(x: Tensor) -> Tensor:
    return x if x.dtype in (torch.float32, torch.float64) else x.float()


def flat_floats(x: Tensor, last_entry_dim: int) -> Tensor:
    """Flatten the entries into one dimension, as contiguous float32 or float64."""
    # Contiguous rows make softmax round the same way whatever the layout of the batch.
    return floats(x).flatten(0, last_entry_dim).contiguous()


def reduce_rows(x: Tensor, reduce: Callable[[Tensor], Sequence[Tensor]]) -> Sequence[Tensor]:
    """Apply `reduce`, which maps floats (m, C) to tensors of m rows, in chunks if x is large."""
    if not is_large(x):
        return reduce(x)
    n, start = math.prod(x.shape[:-1]), 0
    results: list[Tensor] = []
    for block in blocks(x, x.ndim - 1, max(chunk_values(x) // x.shape[-1], 1)):
        parts = reduce(flat_floats(block, -2))
        # Small results that lay between the chunks would keep the allocator from reusing those.
        results = results or [part.new_empty(n, *part.shape[1:]) for part in parts]
        stop = start + len(parts[0])
        for result, part in zip(results, parts, strict=True):
            result[start:stop] = part
        start = stop
    return results


class Batch(NamedTuple):
    """A batch whose entries are flattened into one dimension. The tensors may alias the input.

    `preds` and `target` are (n,) and (n,) for one binary column, (n, C) and (n,) for a distribution
    over classes, and (n, L) and (n, L) for labels. `preds` is then float32 or float64.

    What is too large to copy stays a view of the input, in its dtype and with `shape` in place of
    n. For a large distribution that is only `preds`. With `has_large_labels`, it is the labels,
    the weights and the clusters too. Such a batch is read through `chunks`.
    """

    preds: Tensor
    target: Tensor
    shape: tuple[int, ...] = ()  # The n entries were flattened from this shape, (N, ...).
    weight: Tensor | None = None  # one for each label
    cluster: Tensor | None = None  # one for each entry
    # A check on an accelerator notes how many entries of each of the `sample_chunks` count.
    kept: tuple[int, ...] | None = None
    group: Tensor | None = None  # each of the N rows' index among the groups
    classes_of: Callable[[Tensor], Tensor] | None = None  # the reader of large one-hot labels
    has_large_labels: bool = False

    @property
    def entries_per_row(self) -> int:
        return math.prod(self.shape[1:])

    @property
    def is_distribution(self) -> bool:
        return self.preds.ndim > self.target.ndim or self.classes_of is not None

    def ignored(self, options: Options) -> Tensor | None:
        """Flag the labels that do not count, in a batch without large labels."""
        ignored = None if options.ignore_index is None else self.target == options.ignore_index
        if self.weight is None:
            return ignored
        return self.weight == 0 if ignored is None else ignored | (self.weight == 0)

    def chunks(self, values: int) -> Iterator["Batch"]:
        """Yield flat batches of at most so many predictions, or of one entry.

        A chunk is some whole rows, or a part of one row. Each entry is a row of its own in it, and
        has the group of the row that it came from.
        """
        if self.preds.numel() == 0:
            return
        dims = len(self.shape) if self.has_large_labels else max(self.preds.ndim - 1, 1)
        entries, start = max(values // math.prod(self.preds.shape[dims:]), 1), 0

        def in_blocks(x: Tensor | None) -> Iterator[Any]:
            if x is None:
                return repeat(None)
            if dims > 1 and not self.has_large_labels:
                x = x.view(self.preds.shape[:dims])
            return blocks(x, dims, entries)

        labels_and_units = map(in_blocks, (self.target, self.weight, self.cluster))
        for block, *others in zip(
            blocks(self.preds, dims, entries), *labels_and_units, strict=False
        ):
            last = block.ndim - (self.preds.ndim - dims) - 1
            target, weight, cluster = (x if x is None else x.flatten(0, last) for x in others)
            assert target is not None
            if self.has_large_labels:  # The layout stays, since the stores want labels first.
                preds = floats(block).flatten(0, last)
            else:
                preds = flat_floats(block, last)
            target = (self.classes_of or wide_labels)(target)
            group, stop = None, start + len(preds)
            if self.group is not None:
                entry = torch.arange(start, stop, device=self.group.device)
                group = self.group[entry.floor_divide_(self.entries_per_row)]
            weight = weight if weight is None else wide_weights(weight)
            yield Batch(preds, target, (len(preds),), weight, cluster, None, group)
            start = stop

    def sample_chunks(self, options: Options) -> Iterable["Batch"]:
        """Return the batch in the parts that a store of binary problems takes at a time."""
        if not self.has_large_labels:
            return [self]
        reduced = self.is_distribution and not options.per_class
        chunks = self.chunks(chunk_values(self.preds, self.preds.shape[-1] if reduced else 1))
        if self.kept is None:
            return chunks
        return (x._replace(kept=(kept,)) for x, kept in zip(chunks, self.kept, strict=True))

    def flat(self) -> "Batch":
        """Return the batch with large labels copied flat, for code that needs them all at once."""
        if not self.has_large_labels:
            return self
        last = len(self.shape) - 1
        weight, cluster = (
            x if x is None else x.flatten(0, last) for x in (self.weight, self.cluster)
        )
        preds = self.preds
        if not (self.is_distribution and is_large(preds)):
            preds = flat_floats(preds, last)
        if self.classes_of is None:
            target = wide_labels(self.target).flatten(0, last)
        else:
            entries = max(chunk_values(self.preds) // self.preds.shape[-1], 1)
            chunks = blocks(self.target, len(self.shape), entries)
            target = torch.cat([self.classes_of(x).flatten() for x in chunks])
        weight = weight if weight is None else wide_weights(weight)
        return Batch(preds, target, self.shape, weight, cluster, None, self.group)


class BinaryProblems(NamedTuple):
    """Binary problems, one a row: probabilities, labels and the entries to leave out."""

    z: Tensor
    y: Tensor
    ignored: Tensor | None
    weight: Tensor | None = None
    cluster: Tensor | None = None
    entries_per_row: int = 1  # how many consecutive entries come from one row of the batch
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
