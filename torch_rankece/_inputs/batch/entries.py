"""A batch that has been laid out, and the chunks in which a large one is read."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import repeat
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._budgets import chunk_values, is_large, sample_values
from ..options.shared import Options
from .chunking import blocks, flat_floats, floats
from .conversion import has_float64, wide_labels


class Batch(NamedTuple):
    """Entries in a line. The tensors may alias the input.

    `preds` and `target` are (n,) and (n,) for one binary column, (n, C) and (n,) for a distribution
    over classes, and (n, L) and (n, L) for labels. `preds` is then float32 or float64.

    A large distribution is the exception. It stays a view of the input, of shape (*shape, C) and in
    its dtype, and is read through `chunks` or `reduce_rows`. Where the labels are as large, being
    multilabel or one-hot, or each logit is a sample, they stay a view too. Weights and clusters
    then keep the shape of the entries.
    """

    preds: Tensor
    target: Tensor
    shape: tuple[int, ...] = ()  # (N, ...), from which the n entries were flattened
    weight: Tensor | None = None  # of the shape of target
    cluster: Tensor | None = None  # (n,)
    kept: int | None = None  # entries that are not ignored, if read from an accelerator
    group: Tensor | None = None  # (N,), each row's index among the groups
    classes_of: Callable[[Tensor], Tensor] | None = None  # reads a distribution's large labels

    @property
    def entries_per_row(self) -> int:
        return math.prod(self.shape[1:])

    @property
    def has_large_labels(self) -> bool:
        return self.classes_of is not None or (self.target.ndim > 1 and is_large(self.preds))

    @property
    def is_distribution(self) -> bool:
        return self.preds.ndim > self.target.ndim or self.classes_of is not None

    def ignored(self, options: Options) -> Tensor | None:
        """Of the shape of `target`, for a batch without `classes_of`."""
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
            last = max(block.ndim - 2, 0)
            target, weight, cluster = (x if x is None else x.flatten(0, last) for x in others)
            assert target is not None
            if self.has_large_labels:  # in the input's layout, since the stores want labels first
                preds = floats(block).flatten(0, last)
            else:
                preds = flat_floats(block, last)
            target = self.classes_of(target) if self.classes_of else wide_labels(target)
            group, stop = None, start + len(preds)
            if self.group is not None:
                entry = torch.arange(start, stop, device=self.group.device)
                group = self.group[entry // self.entries_per_row]
            if weight is not None and has_float64(weight.device):
                weight = weight.double()
            yield Batch(preds, target, (len(preds),), weight, cluster, None, group)
            start = stop

    def sample_chunks(self, options: Options) -> Iterable["Batch"]:
        """The batch, in parts if it has large labels."""
        if not self.has_large_labels:
            return [self]
        logits_a_sample = 1 if options.per_class else self.preds.shape[-1]
        return self.chunks(sample_values(self.preds, logits_a_sample))

    def flat(self) -> "Batch":
        """With large labels copied into a line, for what needs them all at once."""
        if not self.has_large_labels:
            return self
        last = len(self.shape) - 1
        weight, cluster = (
            x if x is None else x.flatten(0, last) for x in (self.weight, self.cluster)
        )
        if self.classes_of is None:
            preds, target = flat_floats(self.preds, last), wide_labels(self.target).flatten(0, last)
        else:
            entries = max(chunk_values(self.preds) // self.preds.shape[-1], 1)
            chunks = blocks(self.target, len(self.shape), entries)
            preds, target = self.preds, torch.cat([self.classes_of(x).flatten() for x in chunks])
        return Batch(preds, target, self.shape, weight, cluster, self.kept, self.group)
