"""The exact store: one packed integer key a sample.

The bits of a float in [0, 1] order like the number and leave the top two bits free, so
`bits << 1 | label` is a key of the float's own width that sorts without indices or a gather.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from .._inputs.batch import BinaryProblems
from .chunks import chunk_bounds, zeros
from .store import Collectives, Data, TallyStore, splitmix64
from .tally import Tally, most_repeated, row_batches

FLOAT_OF_KEY = {torch.int32: torch.float32, torch.int64: torch.float64}


_KEY_OF = {value: key for key, value in FLOAT_OF_KEY.items()}
# Short pieces are joined, so that small batches cost neither list length nor tensor headers.
_JOIN_PIECES, _JOIN_BELOW = 16, 2**18
_SUBSAMPLE = 2**12  # A few thousand samples are plenty to tell a repeat from chance.


class ExactStore(TallyStore):
    """Keep a list of key tensors of shape (problems, samples), and never change one in place."""

    layout = "keys"

    def add(self, data: Data, batch: BinaryProblems, in_place: bool) -> Data:
        keys = pack(batch)
        if batch.ignored is not None and len(batch.ignored) == 1:
            keys = _without(keys, batch.ignored[0], batch.kept)
        return self.merge(data, [keys])

    def merge(self, data: Data, other: Data) -> Data:
        data = data + other
        if other and other[0].is_cuda:  # Too many samples raise now, not at the epoch's end.
            check_sortable(sum(piece.shape[1] for piece in data), other[0].device)
        tail = data[-_JOIN_PIECES:]
        if len(tail) == _JOIN_PIECES and all(piece.numel() < _JOIN_BELOW for piece in tail):
            data[-_JOIN_PIECES:] = [join(tail)]
        return data

    def as_tensor(self, data: Data, device: torch.device) -> Tensor:
        return (
            join(data)
            if data
            else torch.empty(self.num_problems, 0, dtype=torch.int32, device=device)
        )

    def can_hold(self, state: Tensor) -> bool:
        return state.dtype in FLOAT_OF_KEY and state.shape[:-1] == (self.num_problems,)

    def combine(self, state: Tensor, ranks: Collectives) -> Data:
        wide = ranks.total(state.new_full((1,), state.dtype == torch.int64, dtype=torch.int64))
        return ranks.gather(widen(state) if wide else state)

    def checksum(self, state: Tensor) -> Tensor:
        total = state.new_zeros((), dtype=torch.int64)
        salt = splitmix64(torch.arange(self.num_problems, device=state.device))[:, None]
        for start, stop in chunk_bounds(self.num_problems, state.shape[1], state.device):
            keys = state[:, start:stop]
            total += (splitmix64(keys + salt) * (keys != torch.iinfo(keys.dtype).max)).sum()
        return total

    def frequencies(self, state: Tensor) -> Tensor:
        rows = state[:, :: state.shape[1] // _SUBSAMPLE + 1]
        rows = rows.sort().values
        keys = rows[(rows.diff() != 0).sum(1).argmax()]
        counts: Tensor = keys[keys != torch.iinfo(keys.dtype).max].unique(return_counts=True)[1]
        return counts

    def tallies(self, data: Data) -> Iterator[Tally]:
        n = sum(piece.shape[1] for piece in data)
        for rows in row_batches(self.num_problems, n, data[0].device):
            yield tally_of(join([piece[rows] for piece in data]))


def pack(batch: BinaryProblems) -> Tensor:
    """Return a batch's keys. Ignored entries get the largest integer, which sorts last."""
    dtype = _KEY_OF[batch.z.dtype]
    keys = (batch.z.view(dtype) << 1).bitwise_or_(batch.y)  # The shift drops the sign of -0.0.
    if batch.ignored is not None:
        keys.masked_fill_(batch.ignored, torch.iinfo(dtype).max)
    return keys.contiguous()


def _without(keys: Tensor, ignored: Tensor, kept: int | None) -> Tensor:
    """Drop the ignored columns of the keys, if that needs no wait for the device."""
    if keys.is_cpu:
        return keys[:, (~ignored).nonzero()[:, 0]]
    if kept is None or kept == len(ignored):
        return keys
    nth = torch.arange(1, kept + 1, device=keys.device)
    return keys[:, torch.searchsorted((~ignored).cumsum(0), nth)]


def widen(keys: Tensor) -> Tensor:
    """Return the keys that the same samples would have as float64 predictions."""
    if keys.dtype == torch.int64:
        return keys
    z = (keys >> 1).view(torch.float32).double()
    return pack(BinaryProblems(z, (keys & 1).bool(), keys == torch.iinfo(torch.int32).max))


def join(pieces: Data) -> Tensor:
    if any(piece.dtype == torch.int64 and piece.numel() for piece in pieces):
        return torch.cat([widen(piece) for piece in pieces], dim=1)
    return torch.cat([piece.int() for piece in pieces], dim=1)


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


_MAX_ON_CUDA = 2**31 - 1


def check_sortable(length: int, device: torch.device) -> None:
    if device.type == "cuda" and length > _MAX_ON_CUDA:
        raise ValueError(
            f"CUDA sorts at most {_MAX_ON_CUDA:,} samples at once, and there would be {length:,}. "
            "Give the metric or the callback resolution=65536, which keeps constant memory."
        )


def sort(keys: Tensor) -> Tensor:
    """Sort each row. The input may be overwritten."""
    if not keys.is_cpu:
        check_sortable(keys.shape[1], keys.device)  # The ranks together may exceed the limit.
        return keys.sort().values
    keys.numpy().sort()  # NumPy's sort is vectorised, and needs no memory.
    return keys
