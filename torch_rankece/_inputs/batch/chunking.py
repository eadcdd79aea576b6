"""Read a large tensor of classes a few entries at a time, so that it is never copied whole."""

import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from ..._budgets import chunk_values, is_large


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
    return x if x.dtype == torch.float64 else x.float()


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
