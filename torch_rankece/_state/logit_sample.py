"""The store of a fit with class shifts, whose loss has no sums of constant size: rows of logits.

Every row gets a pseudo-random key, and beyond the limit those with the smallest keys stay. They are
a uniform sample, however the rows were ordered, batched and shared among ranks.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._budgets import SAMPLE_SLACK, chunk_values, is_large
from .._inputs.batch import Batch
from .._inputs.options import Options
from .softmax_loss import MASKED_FROM, below_top
from .store import Collectives, Data, Store, entry_weights, may_change, splitmix64

# A piece is an int32 table, which no cast of a model's weights touches. Its first row begins with
# three int64 totals. Each later one holds a weight (float64), a key, a label, and float32 logits.
# For the summary, its group and its unit stand after those.
_TOTAL_WORDS, _KEY, _LABEL, _VALUES, _TAGS = 6, 2, 3, 4, 2
_LEFT_OUT = 2**30  # A row that does not count gets this key, which is above all others.
MASK = -1e30  # the stand-in for a masked logit, which unlike -inf gives 0 when multiplied by 0.


class Rows(NamedTuple):
    logits: Tensor  # each row's logits less their maximum
    label: Tensor
    weight: Tensor  # 0 for a row that is left out


def totals(data: Data) -> Tensor:
    """Count the entries that count, the impossible labels and the bad weights, kept or not."""
    words = torch.stack([piece[0, :_TOTAL_WORDS] for piece in data])
    return words.view(torch.int64).sum(0)


@dataclass(frozen=True)
class LogitSampleStore(Store):
    classes: int
    limit: int  # the most rows that a sample has
    tagged: bool = False  # whether it keeps each row's group and unit
    keeps_units = True

    @property
    def fits_weights(self) -> bool:
        """Whether it serves a fit. A tagged store serves the summary, and follows its report."""
        return not self.tagged

    @property
    def layout(self) -> str:
        return f"rows={self.limit}{',tagged' if self.tagged else ''}"

    @property
    def width(self) -> int:
        return _VALUES + self.columns + (_TAGS if self.tagged else 0)

    @property
    def columns(self) -> int:
        """How many numbers `summarised` gives for each row."""
        return self.classes

    def summarised(self, options: Options, preds: Tensor, label: Tensor) -> Tensor:
        """Return what is kept of some rows of predictions, which here is all their logits."""
        return _stored(options, preds, label.device)

    def table(self, piece: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return what was kept of each row, its label and its weight."""
        rows = piece[1:]
        weight = rows[:, :_KEY].flatten().clone().view(torch.float64)
        values = rows[:, _VALUES : _VALUES + self.columns].view(torch.float32)
        return values, rows[:, _LABEL].long(), weight

    def rows(self, piece: Tensor) -> Rows:
        return Rows(*self.table(piece))

    def tags(self, piece: Tensor) -> tuple[Tensor, Tensor]:
        """Return each row's group and unit."""
        return piece[1:, -2], piece[1:, -1]

    def add_batch(
        self, data: Data, options: Options, batch: Batch, device: torch.device, in_place: bool
    ) -> Data:
        if self._overflows(_length(data) + batch.preds.numel() // self.classes):
            # A full table comes first from here on, and new rows take the place of its own.
            data, in_place = self._thinned(data, device, may_change(data, in_place)), True
        done = 0
        for chunk in batch.chunks(chunk_values(batch.preds, self.classes)):
            drawn = _draw(options, chunk, device, salt=_length(data))
            if self.tagged and done == 0:  # Rows without an id get theirs by chance, as keys do.
                first_id = splitmix64(drawn.key.sum() + _length(data))
            stay: Tensor | slice = slice(None)
            if len(drawn.key) > self.limit:
                stay = drawn.key.topk(self.limit, largest=False, sorted=False).indices
            piece = self._piece(options, chunk.preds, drawn, stay)
            if self.tagged:
                entry = torch.arange(done, done + len(drawn.key), device=device)[stay]
                _tag(piece, chunk, stay, first_id + entry // batch.entries_per_row)
            data, done = self._tidied([*data, piece], in_place), done + len(drawn.key)
            del chunk, drawn, piece  # Thinning may have freed the piece for the next chunk.
        return data

    def merge(self, data: Data, other: Data) -> Data:
        return self._tidied(data + other, in_place=False)

    def sample(self, data: Data) -> Data:
        """Return the same data with no more rows than the limit."""
        return self._thinned(data, data[0].device) if _length(data) > self.limit else data

    def as_tensor(self, data: Data, device: torch.device) -> Tensor:
        if _length(data) > self.limit:
            return self._thinned(data, device)[0]
        return _joined([self._blank(0, device), *data])

    def can_hold(self, state: Tensor) -> bool:
        shaped = state.shape[1:] == (self.width,) and len(state) > 0
        return shaped and state.dtype == torch.int32

    def combine(self, state: Tensor, ranks: Collectives) -> Data:
        """Gather the keys first, so that each rank sends only those of its rows that will stay."""
        if ranks.total(state.new_full((1,), len(state) - 1, dtype=torch.int64)) > self.limit:
            keys = state[1:, _KEY].contiguous()
            last = (
                torch.cat(ranks.gather(keys)).topk(self.limit, largest=False, sorted=False)[0].max()
            )
            stays = keys <= last.clamp(max=_LEFT_OUT - 1)
            state = state[pad(stays, (1, 0), value=True)]  # The first row holds the totals.
        return ranks.gather(state)

    def checksum(self, state: Tensor) -> Tensor:
        return _row_hashes(state).sum()

    def frequencies(self, state: Tensor) -> Tensor:
        counts: Tensor = _row_hashes(state).unique(return_counts=True)[1]
        return counts

    def _overflows(self, rows: int) -> bool:
        return rows > self.limit + self.limit // SAMPLE_SLACK

    def _blank(self, rows: int, device: torch.device) -> Tensor:
        """Return a piece whose rows are all left out."""
        piece = torch.zeros(1 + rows, self.width, dtype=torch.int32, device=device)
        piece[1:, _KEY].fill_(_LEFT_OUT)
        return piece

    def _piece(
        self, options: Options, preds: Tensor, drawn: "_Drawn", stay: Tensor | slice
    ) -> Tensor:
        """Return a piece of the rows that `stay` selects."""
        key, label, weight = (x[stay] for x in drawn[:3])
        values = self.summarised(options, preds[stay], label)
        piece = key.new_zeros(1 + len(key), self.width)
        piece[0, :_TOTAL_WORDS] = drawn.totals.view(torch.int32)
        piece[1:, :_KEY] = weight[:, None].view(torch.int32)
        piece[1:, _KEY], piece[1:, _LABEL] = key, label
        piece[1:, _VALUES : _VALUES + self.columns] = values.view(torch.int32)
        return piece

    def _tidied(self, data: Data, in_place: bool) -> Data:
        if self._overflows(_length(data)):
            return self._thinned(data, data[0].device, in_place)
        # Small pieces of similar size are joined, so that a row is copied only a few times.
        while len(data) > 1 and not is_large(data[-2]) and len(data[-2]) <= 2 * len(data[-1]):
            data[-2:] = [_joined(data[-2:])]
        return data

    def _thinned(self, data: Data, device: torch.device, in_place: bool = False) -> Data:
        """Return one piece with as many rows as the limit: those with the smallest keys."""
        if not (in_place and len(data[0]) == 1 + self.limit):
            data = [self._blank(self.limit, device), *data]
        if len(data) > 1:
            _absorb(data[0], data[1:])
            del data[1:]  # Whoever still holds this list must not count those rows twice.
        return data


class _Drawn(NamedTuple):
    """What is known of each row of a chunk before its logits are copied."""

    key: Tensor
    label: Tensor
    weight: Tensor
    totals: Tensor  # the three counts of `totals`, for the whole chunk.


def _stored(options: Options, preds: Tensor, device: torch.device) -> Tensor:
    """Return rows of predictions as the logits that a piece holds."""
    return torch.threshold_(below_top(options, preds), -MASKED_FROM, MASK).float().to(device)


def _draw(options: Options, chunk: Batch, device: torch.device, salt: int) -> _Drawn:
    label = chunk.target.long().clamp(0, options.columns - 1)
    pair = chunk.preds.gather(1, label[:, None]), chunk.preds.amax(1, keepdim=True)
    own = _stored(options, torch.cat(pair, 1), device)[:, 0]
    weight, counted, bad = entry_weights(options, chunk, device)
    possible = own > MASK
    weight = weight * possible
    # The content seeds the keys, so that ranks draw apart. Equal rows must not share their fate.
    seed = splitmix64(own.view(torch.int32).sum() + salt)
    key = splitmix64(seed + torch.arange(len(label), device=device)) & (_LEFT_OUT - 1)
    counts = torch.stack([counted * possible, counted * ~possible, bad]).sum(1).long()
    return _Drawn(key.int().where(weight > 0, _LEFT_OUT), label.to(device), weight, counts)


def _tag(piece: Tensor, chunk: Batch, stay: Tensor | slice, row_id: Tensor) -> None:
    """Write the group of each row that stays, and its unit in 31 bits."""
    if chunk.group is not None:
        piece[1:, -2] = chunk.group.to(piece.device)[stay]
    unit = row_id if chunk.cluster is None else chunk.cluster.to(piece.device)[stay]
    piece[1:, -1] = splitmix64(unit) & (2**31 - 1)


def _length(data: Data) -> int:
    return sum(len(piece) - 1 for piece in data)


def _joined(data: Data) -> Tensor:
    joined = torch.cat([data[0], *(piece[1:] for piece in data[1:])])
    joined[0, :_TOTAL_WORDS] = totals(data).view(torch.int32)
    return joined


def _absorb(table: Tensor, pieces: Data) -> None:
    """Let the pieces' rows replace those of the table that have larger keys, without a wait."""
    rows, new, counts = len(table) - 1, _length(pieces), totals([table, *pieces])
    keys = torch.cat([piece[1:, _KEY] for piece in (table, *pieces)])
    # In ascending order, the rows that go begin with the table's: one for each new row that stays.
    going = keys.topk(new, sorted=False).indices.sort().values
    stays = torch.ones_like(keys, dtype=torch.bool).scatter_(0, going, False)[rows:]
    place = going[stays.cumsum(0).sub_(1)].add_(1).mul_(stays)  # The others land on the totals.
    for piece, index in zip(pieces, place.split([len(x) - 1 for x in pieces]), strict=True):
        table.index_copy_(0, index, piece[1:])
    table[0].zero_()[:_TOTAL_WORDS] = counts.view(torch.int32)


def _row_hashes(piece: Tensor) -> Tensor:
    """Hash each row that counts by its label and first two values, which tell ranks apart."""
    words = piece[1:, _LABEL : _VALUES + 2][piece[1:, _KEY] < _LEFT_OUT].long()
    factors = splitmix64(torch.arange(words.shape[1], device=words.device))
    return splitmix64((words * factors).sum(1))


MAX_LOGITS = 2**26  # A fit with class shifts keeps at most so many logits, which take 256 MiB.
LEAST_ROWS_A_CLASS = 20  # With fewer rows, a class's shift is mostly noise.
