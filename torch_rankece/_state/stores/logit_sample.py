"""The store of a fit with class shifts, whose loss has no sums of constant size: rows of logits.

Every row gets a pseudo-random key, and beyond the limit those with the smallest keys stay. They are
a uniform sample, however the rows were ordered, batched and shared among ranks.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import threshold_

from ..._budgets import SAMPLE_SLACK, chunk_values, is_large
from ..._inputs.batch.entries import Batch
from ..._inputs.options.shared import Options
from .base import Collectives, Data, Store
from .hashing import splitmix64
from .softmax_loss import MASKED_FROM, below_top
from .weights import entry_weights

# A piece is an int32 table, which no cast of a model's weights touches. Its first row begins with
# three int64 totals. Each later one holds a weight (float64), a key, a label, and float32 logits.
# For the summary, its group and its unit stand after those.
_TOTAL_WORDS, _KEY, _LABEL, _LOGITS, _TAGS = 6, 2, 3, 4, 2
_LEFT_OUT = 2**30  # the key of a row that does not count, which is above all others
_MASK = -1e30  # stands for every masked logit, and unlike -inf gives 0 when it is multiplied by 0


class Rows(NamedTuple):
    logits: Tensor  # less their maximum
    label: Tensor
    weight: Tensor  # 0 for a row that is left out


def totals(data: Data) -> Tensor:
    """Of all entries, kept or not: how many count, have an impossible label, have a bad weight."""
    words = torch.stack([piece[0, :_TOTAL_WORDS] for piece in data])
    return words.view(torch.int64).sum(0)


@dataclass(frozen=True)
class LogitSampleStore(Store):
    classes: int
    limit: int  # rows
    tagged: bool = False  # whether it keeps each row's group and unit
    keeps_units = True

    @property
    def fits_weights(self) -> bool:
        """The summary's trials use weights only where its report does."""
        return not self.tagged

    @property
    def layout(self) -> str:
        return f"rows={self.limit}{',tagged' if self.tagged else ''}"

    @property
    def width(self) -> int:
        return _LOGITS + self.classes + (_TAGS if self.tagged else 0)

    def rows(self, piece: Tensor) -> Rows:
        rows = piece[1:]
        weight = rows[:, :_KEY].flatten().clone().view(torch.float64)
        logits = rows[:, _LOGITS : _LOGITS + self.classes].view(torch.float32)
        return Rows(logits, rows[:, _LABEL].long(), weight)

    def tags(self, piece: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's group and unit."""
        return piece[1:, -2], piece[1:, -1]

    def add_batch(
        self, data: Data, options: Options, batch: Batch, device: torch.device, in_place: bool
    ) -> Data:
        values = min(chunk_values(batch.preds), self.limit * self.classes // SAMPLE_SLACK)
        done = 0
        for chunk in batch.chunks(values):
            piece = _piece(options, chunk, self.width, device, _length(data))
            if self.tagged:
                if done == 0:  # rows without an id get theirs by chance, as the keys do
                    first_id = splitmix64(piece[1:, _KEY].sum() + _length(data))
                entry = torch.arange(done, done + len(chunk.target), device=device)
                _tag(piece, chunk, first_id + entry // batch.entries_per_row)
                done += len(entry)
            data = self.merge(data, [piece])
        return data

    def merge(self, data: Data, other: Data) -> Data:
        data = data + other
        if _length(data) > self.limit + self.limit // SAMPLE_SLACK:
            return self.sample(data)
        # Small pieces of similar size are joined, so that a row is copied only a few times.
        while len(data) > 1 and not is_large(data[-2]) and len(data[-2]) <= 2 * len(data[-1]):
            data[-2:] = [_joined(data[-2:])]
        return data

    def sample(self, data: Data) -> Data:
        """The same data, with no more rows than the limit."""
        return [_smallest(data, self.limit)] if _length(data) > self.limit else data

    def as_tensor(self, data: Data, device: torch.device) -> Tensor:
        empty = torch.zeros(1, self.width, dtype=torch.int32, device=device)
        return (
            _smallest(data, self.limit) if _length(data) > self.limit else _joined([empty, *data])
        )

    def can_hold(self, state: Tensor) -> bool:
        shaped = state.shape[1:] == (self.width,) and len(state) > 0
        return shaped and state.dtype == torch.int32

    def combine(self, state: Tensor, ranks: Collectives) -> Data:
        """The keys go first, so that a rank sends only those of its rows that will stay."""
        if ranks.total(state.new_full((1,), len(state) - 1, dtype=torch.int64)) > self.limit:
            keys = state[1:, _KEY].contiguous()
            last = torch.cat(ranks.gather(keys)).kthvalue(self.limit).values
            state = _smallest([state], int((keys <= last.clamp(max=_LEFT_OUT - 1)).sum()))
        return ranks.gather(state)

    def checksum(self, state: Tensor) -> Tensor:
        return _row_hashes(state).sum()

    def frequencies(self, state: Tensor) -> Tensor:
        counts: Tensor = _row_hashes(state).unique(return_counts=True)[1]
        return counts


def _piece(options: Options, chunk: Batch, width: int, device: torch.device, salt: int) -> Tensor:
    logits = threshold_(below_top(options, chunk.preds), -MASKED_FROM, _MASK).float().to(device)
    label = chunk.target.long().clamp(0, options.columns - 1).to(device)
    own = logits.gather(1, label[:, None])[:, 0]
    weight, counted, bad = entry_weights(options, chunk, device)
    possible = own > _MASK
    weight = weight * possible

    # The content seeds the keys, so that ranks draw apart. Equal rows must not share their fate.
    seed = splitmix64(own.view(torch.int32).sum() + salt)
    key = splitmix64(seed + torch.arange(len(label), device=device)) & (_LEFT_OUT - 1)
    counts = torch.stack([counted * possible, counted * ~possible, bad]).sum(1).long()
    piece = label.new_zeros(1 + len(label), width, dtype=torch.int32)
    piece[0, :_TOTAL_WORDS] = counts.view(torch.int32)
    piece[1:, :_KEY] = weight[:, None].view(torch.int32)
    piece[1:, _KEY], piece[1:, _LABEL] = key.where(weight > 0, _LEFT_OUT), label
    piece[1:, _LOGITS : _LOGITS + options.columns] = logits.view(torch.int32)
    return piece


def _tag(piece: Tensor, chunk: Batch, row_id: Tensor) -> None:
    """Write each entry's group, and its unit in 31 bits."""
    if chunk.group is not None:
        piece[1:, -2] = chunk.group.to(piece.device)
    unit = row_id if chunk.cluster is None else chunk.cluster.to(piece.device)
    piece[1:, -1] = splitmix64(unit) & (2**31 - 1)


def _length(data: Data) -> int:
    return sum(len(piece) - 1 for piece in data)


def _joined(data: Data) -> Tensor:
    joined = torch.cat([data[0], *(piece[1:] for piece in data[1:])])
    joined[0, :_TOTAL_WORDS] = totals(data).view(torch.int32)
    return joined


def _smallest(data: Data, rows: int) -> Tensor:
    """One piece of the rows with the smallest keys, made without waiting for the device."""
    keys = [piece[1:, _KEY] for piece in data]
    chosen = torch.cat(keys).topk(rows, largest=False, sorted=False).indices
    place = chosen.new_zeros(_length(data))  # the other rows land on the totals' row
    place.scatter_(0, chosen, torch.arange(1, rows + 1, device=place.device))
    kept = data[0].new_empty(1 + rows, data[0].shape[1])
    for piece, index in zip(data, place.split(list(map(len, keys))), strict=True):
        kept.index_copy_(0, index, piece[1:])
    kept[0].zero_()[:_TOTAL_WORDS] = totals(data).view(torch.int32)
    return kept


def _row_hashes(piece: Tensor) -> Tensor:
    """Of the rows that count, from the label and the first two logits, which tell ranks apart."""
    words = piece[1:, _LABEL : _LOGITS + 2][piece[1:, _KEY] < _LEFT_OUT].long()
    factors = splitmix64(torch.arange(words.shape[1], device=words.device))
    return splitmix64((words * factors).sum(1))
