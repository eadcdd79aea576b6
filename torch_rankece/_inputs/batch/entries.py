"""A batch that has been laid out, and the chunks in which a large one is read."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import repeat
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._budgets import chunk_values, is_large
from ..options.shared import Options
from .chunking import blocks, flat_floats, floats
from .conversion import wide_labels, wide_weights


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
    weight: Tensor | None = None  # It has a value for each label.
    cluster: Tensor | None = None  # It has a value for each entry.
    # A check on an accelerator notes how many entries of each of the `sample_chunks` count.
    kept: tuple[int, ...] | None = None
    group: Tensor | None = None  # It holds each of the N rows' index among the groups.
    classes_of: Callable[[Tensor], Tensor] | None = None  # It reads large one-hot labels.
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
            if self.has_large_labels:  # They keep their layout, since the stores want labels first.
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
