"""The exact store: one packed integer key a sample.

The bits of a float in [0, 1] order like the number and leave the top two bits free, so
`bits << 1 | label` is a key of the float's own width that sorts without indices or a gather.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from .._inputs.problems import Binary
from .._tally.tally import Tally, row_batches
from .._tally.windows import spans
from .hashing import scramble
from .sorting import sort
from .store import Ranks, Store

_KEY_OF = {torch.float32: torch.int32, torch.float64: torch.int64}
_FLOAT_OF = {key: value for value, key in _KEY_OF.items()}
# Short pieces are joined, so that small batches cost neither list length nor tensor headers.
_JOIN_PIECES, _JOIN_BELOW = 16, 2**18
_LOOKED_AT = 2**12  # samples, which are plenty to tell a repeat from chance


class ExactStore(Store):
    """Keeps a list of key tensors of shape (rows, samples). Never changes one in place."""

    layout = "keys"

    def add(self, data: list[Tensor], batch: Binary, in_place: bool) -> list[Tensor]:
        keys = pack(batch)
        if batch.ignored is not None and len(batch.ignored) == 1:
            keys = _without(keys, batch.ignored[0], batch.kept)
        return self.merge(data, [keys])

    def merge(self, data: list[Tensor], other: list[Tensor]) -> list[Tensor]:
        data = data + other
        tail = data[-_JOIN_PIECES:]
        if len(tail) == _JOIN_PIECES and all(piece.numel() < _JOIN_BELOW for piece in tail):
            data[-_JOIN_PIECES:] = [join(tail)]
        return data

    def whole(self, data: list[Tensor], device: torch.device) -> Tensor:
        return join(data) if data else torch.empty(self.rows, 0, dtype=torch.int32, device=device)

    def fits(self, whole: Tensor) -> bool:
        return whole.dtype in _FLOAT_OF and whole.shape[:-1] == (self.rows,)

    def combine(self, whole: Tensor, ranks: Ranks) -> list[Tensor]:
        wide = ranks.total(whole.new_full((1,), whole.dtype == torch.int64, dtype=torch.int64))
        return ranks.each(widen(whole) if wide else whole)

    def checksum(self, whole: Tensor) -> Tensor:
        total = whole.new_zeros((), dtype=torch.int64)
        salt = scramble(torch.arange(self.rows, device=whole.device))[:, None]
        for start, stop in spans(self.rows, whole.shape[1], whole.device):
            keys = whole[:, start:stop]
            total += (scramble(keys + salt) * (keys != torch.iinfo(keys.dtype).max)).sum()
        return total

    def frequencies(self, whole: Tensor) -> Tensor:
        rows = whole[:, :: whole.shape[1] // _LOOKED_AT + 1]
        rows = rows.sort().values
        keys = rows[(rows.diff() != 0).sum(1).argmax()]
        counts: Tensor = keys[keys != torch.iinfo(keys.dtype).max].unique(return_counts=True)[1]
        return counts

    def tallies(self, data: list[Tensor]) -> Iterator[Tally]:
        n = sum(piece.shape[1] for piece in data)
        for rows in row_batches(self.rows, n, data[0].device):
            yield _tally(join([piece[rows] for piece in data]))


def pack(batch: Binary) -> Tensor:
    """Keys for a batch. Ignored entries get the largest integer, which sorts last."""
    dtype = _KEY_OF[batch.z.dtype]
    keys = (batch.z.view(dtype) << 1).bitwise_or_(batch.y)  # the shift drops the sign of -0.0
    if batch.ignored is not None:
        keys.masked_fill_(batch.ignored, torch.iinfo(dtype).max)
    return keys.contiguous()


def _without(keys: Tensor, ignored: Tensor, kept: int | None) -> Tensor:
    """The keys without the ignored columns, where dropping those needs no wait for the device."""
    if keys.is_cpu:
        return keys[:, (~ignored).nonzero()[:, 0]]
    if kept is None or kept == len(ignored):
        return keys
    nth = torch.arange(1, kept + 1, device=keys.device)
    return keys[:, torch.searchsorted((~ignored).cumsum(0), nth)]


def widen(keys: Tensor) -> Tensor:
    """The float64 keys of the same samples."""
    if keys.dtype == torch.int64:
        return keys
    z = (keys >> 1).view(torch.float32).double()
    return pack(Binary(z, (keys & 1).bool(), keys == torch.iinfo(torch.int32).max))


def join(pieces: list[Tensor]) -> Tensor:
    if any(piece.dtype == torch.int64 and piece.numel() for piece in pieces):
        return torch.cat([widen(piece) for piece in pieces], dim=1)
    return torch.cat([piece.int() for piece in pieces], dim=1)


def _tally(keys: Tensor) -> Tally:
    if keys.shape[1] == 0:
        keys = keys.new_full((len(keys), 1), torch.iinfo(keys.dtype).max)
    keys = sort(keys)
    changes = torch.stack([starts.sum(1, dtype=keys.dtype) for _, _, starts in _pieces(keys)])
    tally = count_groups(keys, int(changes.sum(0).max()) + 1)
    return replace(tally, max_ties=int(tally.tied().sum(1, dtype=tally.count.dtype).max()))


def count_groups(keys: Tensor, width: int) -> Tally:
    """The tally of sorted keys that hold at most `width` distinct values a row."""
    rows, length = keys.shape
    ignored = torch.iinfo(keys.dtype).max
    dtype = torch.int32 if length < 2**31 else torch.int64
    value = keys.new_full((rows, width), ignored >> 1)
    count, positives = (keys.new_zeros((rows, width), dtype=dtype) for _ in range(2))
    group = keys.new_zeros((rows, 1), dtype=torch.int64)
    for piece, bits, starts in _pieces(keys):
        group = starts.cumsum(1).add_(group[:, -1:])
        value.scatter_(1, group, bits)
        kept = (ignored - piece).clamp_(max=1).to(dtype)
        count.scatter_add_(1, group, kept)
        positives.scatter_add_(1, group, kept & piece.to(dtype))
    n = torch.searchsorted(keys, keys.new_full((rows, 1), ignored))[:, 0].double()
    precision = _FLOAT_OF[keys.dtype]
    return Tally(value.view(precision).clamp_(max=1), count, positives, n, length, precision)


def _pieces(keys: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Pieces of sorted keys, with the predictions' bits, and 1 where those differ from the last."""
    for start, stop in spans(len(keys), keys.shape[1], keys.device):
        if start:
            bits = keys[:, start - 1 : stop] >> 1
        else:
            bits = torch.cat([keys[:, :1], keys[:, :stop]], dim=1) >> 1
        yield keys[:, start:stop], bits[:, 1:], bits.diff().clamp_(max=1)
