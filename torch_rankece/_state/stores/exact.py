"""The exact store: one packed integer key a sample.

The bits of a float in [0, 1] order like the number and leave the top two bits free, so
`bits << 1 | label` is a key of the float's own width that sorts without indices or a gather.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..._inputs.batch.problems import BinaryProblems
from ..._tally.chunks import chunk_bounds
from ..._tally.counting import FLOAT_OF_KEY, tally_of
from ..._tally.sorting import check_sortable
from ..._tally.tally import Tally, row_batches
from .base import Collectives, Data, TallyStore
from .hashing import splitmix64

_KEY_OF = {value: key for key, value in FLOAT_OF_KEY.items()}
# Short pieces are joined, so that small batches cost neither list length nor tensor headers.
_JOIN_PIECES, _JOIN_BELOW = 16, 2**18
_SUBSAMPLE = 2**12  # So many samples are plenty to tell a repeat from chance.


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
