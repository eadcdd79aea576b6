"""Count the ties among packed keys, which are `bits << 1 | label`; see `_state/stores/exact.py`."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from .chunks import chunk_bounds, zeros
from .repeated import most_repeated
from .sorting import sort
from .tally import Tally

FLOAT_OF_KEY = {torch.int32: torch.float32, torch.int64: torch.float64}


def tally_of(keys: Tensor) -> Tally:
    """Return the tally of unsorted keys, which may be overwritten. The largest integer pads."""
    if keys.shape[1] == 0:
        keys = keys.new_full((len(keys), 1), torch.iinfo(keys.dtype).max)
    keys = sort(keys)
    changes = torch.stack(
        [starts.sum(1, dtype=keys.dtype) for _, _, starts in _sorted_chunks(keys)]
    )
    tally = count_ties(keys, int(changes.sum(0).max()) + 1)
    return replace(tally, max_repeated=most_repeated(tally.count))


def count_ties(keys: Tensor, width: int) -> Tally:
    """Return the tally of sorted keys that hold at most `width` distinct values a row."""
    rows, length = keys.shape
    ignored = torch.iinfo(keys.dtype).max
    dtype = torch.int32 if length < 2**31 else torch.int64
    value = zeros((rows, width), keys.dtype, keys.device).fill_(ignored >> 1)
    count, positives = (zeros((rows, width), dtype, keys.device) for _ in range(2))
    tie = keys.new_zeros((rows, 1), dtype=torch.int64)
    for chunk, bits, starts in _sorted_chunks(keys):
        tie = starts.cumsum(1).add_(tie[:, -1:])
        value.scatter_(1, tie, bits)
        kept = (ignored - chunk).clamp_(max=1).to(dtype)
        count.scatter_add_(1, tie, kept)
        positives.scatter_add_(1, tie, kept.bitwise_and_(chunk.to(dtype)))
    n = torch.searchsorted(keys, keys.new_full((rows, 1), ignored))[:, 0].double()
    precision = FLOAT_OF_KEY[keys.dtype]
    return Tally(value.view(precision).clamp_(max=1), count, positives, n, length, precision)


def _sorted_chunks(keys: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield chunks of sorted keys, their predictions' bits, and a 1 wherever those bits change."""
    for start, stop in chunk_bounds(len(keys), keys.shape[1], keys.device):
        if start:
            bits = keys[:, start - 1 : stop] >> 1
        else:
            bits = torch.cat([keys[:, :1], keys[:, :stop]], dim=1) >> 1
        yield keys[:, start:stop], bits[:, 1:], bits.diff().clamp_(max=1)
