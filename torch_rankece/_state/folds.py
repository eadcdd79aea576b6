"""The store of the robust report: sums over the cells of a grid, for each of many folds.

Each independent unit goes wholly into one fold, so the folds are independent of one another.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._inputs.problems import Binary
from .._inputs.values import bad_weight
from .._tally.folds import Folds
from .._tally.windows import spans
from .bins import BinStore
from .grid import grid_cell
from .hashing import scramble, weighted_checksum
from .store import Ranks, Store
from .table import writable

FOLDS, CELLS = 1024, 250
MAX_ROWS = 768  # under 3 GiB


class _Parts(NamedTuple):
    """Views of a table of shape (2, rows, FOLDS + 3, CELLS). w is a weight, and r = y - z."""

    weight: Tensor  # Σ w, (rows, FOLDS, CELLS)
    residual: Tensor  # Σ w r, likewise
    prediction: Tensor  # Σ w z, (rows, CELLS)
    square: Tensor  # Σ w r², likewise
    entries: Tensor  # their number, likewise
    binned: Tensor  # Σ w r of each bin of the ECE, likewise
    dealt: Tensor  # rows without an id, (rows,)
    hashed: Tensor  # entries with an id, likewise
    bad_weights: Tensor  # likewise

    @classmethod
    def of(cls, table: Tensor) -> "_Parts":
        folds, cells, counters = table[:, :, :FOLDS], table[:, :, FOLDS:-1], table[0, :, -1]
        return cls._make([*folds, *cells[:, :, 0], *cells[:, :, 1], *counters[:, :3].unbind(1)])


@dataclass(frozen=True)
class FoldStore(Store):
    bins: BinStore
    keeps_units = True

    @property
    def layout(self) -> str:
        return f"folds={FOLDS}x{CELLS},{self.bins.layout}"

    def add(self, data: list[Tensor], batch: Binary, in_place: bool) -> list[Tensor]:
        table = writable(self, data, in_place, batch.z.device)
        parts, n = _Parts.of(table), batch.z.shape[1]
        if n == 0:
            return [table]
        kept = torch.ones_like(batch.y[:1]) if batch.ignored is None else ~batch.ignored
        if batch.cluster is None:
            turns = _deal(parts.dealt, kept, batch.entries_per_row)
        else:
            parts.hashed.add_(kept.sum(1))
        for start, stop in spans(self.rows, n, table.device):
            span = slice(start, stop)
            if batch.cluster is None:
                row = torch.arange(start, stop, device=table.device) // batch.entries_per_row
                fold = turns.gather(1, row.expand(self.rows, -1))
            else:
                fold = scramble(batch.cluster[:, span]) & (FOLDS - 1)
            w = one = kept[:, span].double()
            if batch.weight is not None:
                w = batch.weight[:, span].double()
                good = (w >= 0) & (w < torch.inf)
                parts.bad_weights.add_((~good).sum(1))
                w = w.where(good, 0) * one
            self._add_entries(parts, fold, batch.z[:, span], batch.y[:, span], w, one)
        return [table]

    def _add_entries(
        self, parts: _Parts, fold: Tensor, z: Tensor, y: Tensor, w: Tensor, one: Tensor
    ) -> None:
        z = z.nan_to_num().contiguous()  # NaN is ignored or raises later
        bin_, z = self.bins.cell_of(z), z.double()
        cell, r = grid_cell(z, CELLS).long(), y.double() - z
        place, wr = torch.add(cell, fold, alpha=CELLS), w * r
        for total, index, values in (
            (parts.weight.flatten(1), place, w),
            (parts.residual.flatten(1), place, wr),
            (parts.prediction, cell, w * z),
            (parts.square, cell, wr * r),
            (parts.entries, cell, one),
            (parts.binned, bin_, wr),
        ):
            total.scatter_add_(1, index, values.expand_as(index))

    def merge(self, data: list[Tensor], other: list[Tensor]) -> list[Tensor]:
        if not (data and other):
            return data or other
        return [_rotated(other[0], _Parts.of(data[0]).dealt.long()).add_(data[0])]

    def whole(self, data: list[Tensor], device: torch.device) -> Tensor:
        if data:
            return data[0].clone(memory_format=torch.contiguous_format)
        return torch.zeros(2, self.rows, FOLDS + 3, CELLS, dtype=torch.float64, device=device)

    def fits(self, whole: Tensor) -> bool:
        return whole.dtype == torch.float64 and whole.shape == (2, self.rows, FOLDS + 3, CELLS)

    def combine(self, whole: Tensor, ranks: Ranks) -> list[Tensor]:
        start = whole.new_full((self.rows,), int(ranks.place * FOLDS), dtype=torch.int64)
        return [ranks.total(_rotated(whole, start))]

    def checksum(self, whole: Tensor) -> Tensor:
        parts = _Parts.of(whole)
        mean = (parts.residual.sum(1) / parts.weight.sum(1)).nan_to_num(0, 0, 0)
        return weighted_checksum(torch.stack([parts.entries, mean * 2**16]).round().long())

    def frequencies(self, whole: Tensor) -> Tensor:
        entries = _Parts.of(whole).entries
        return entries[entries.count_nonzero(1).argmax()]

    def folds(self, data: list[Tensor]) -> Iterator[Folds]:
        """Each problem's sums, without its empty folds."""
        parts = _Parts.of(data[0])
        totals = parts.weight.sum((1, 2))
        bad, overflow = torch.stack([parts.bad_weights.amax(), totals.amax()]).tolist()
        if bad:
            raise bad_weight(f"held {bad:,.0f} negative or non-finite values")
        if overflow == torch.inf:
            raise OverflowError("The weights add up to more than 1e308. Divide them by a constant.")
        for row, total in enumerate(totals.where(totals > 0, 1)):
            sums = (x[row] / total for x in (*parts[:4], parts.binned))
            yield Folds._make([*sums, parts.entries[row]]).tidied()


def _deal(dealt: Tensor, kept: Tensor, entries_per_row: int) -> Tensor:
    """Each row's fold, in turn. Dealing by content would put tied rows together."""
    used = kept.unflatten(1, (-1, entries_per_row)).any(2)
    turns: Tensor = (dealt.long()[:, None] + used.cumsum(1) - 1) % FOLDS
    dealt.add_(used.sum(1))
    return turns


def _rotated(table: Tensor, by: Tensor) -> Tensor:
    """A copy as if dealt from fold `by` on, so that two states do not crowd the first folds.

    With any id in it, the folds must stay where they are.
    """
    by = by * (_Parts.of(table).hashed == 0)
    fold = torch.arange(FOLDS + 3, device=table.device)
    source = torch.where(fold < FOLDS, (fold - by[:, None]) % FOLDS, fold)
    return table.gather(2, source[None, :, :, None].expand_as(table))
