"""The store of the robust report: sums over the cells of a grid, for each of many folds.

Each independent unit goes wholly into one fold, so the folds are independent of one another.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._inputs.problems import BinaryProblems
from .._inputs.values import bad_weight
from .._tally.chunks import chunk_bounds
from .._tally.fold_sums import FoldSums
from .bins import BinStore
from .grid import grid_cell
from .hashing import splitmix64, weighted_checksum
from .store import Collectives, Store
from .table import writable

FOLDS, CELLS = 1024, 250
MAX_PROBLEMS = 768  # under 3 GiB


class TableViews(NamedTuple):
    """Views of a table of shape (2, problems, FOLDS + 3, CELLS). w is a weight, and r = y - z."""

    weight: Tensor  # Σ w, (problems, FOLDS, CELLS)
    residual: Tensor  # Σ w r, likewise
    prediction: Tensor  # Σ w z, (problems, CELLS)
    square: Tensor  # Σ w r², likewise
    entries: Tensor  # their number, likewise
    binned: Tensor  # Σ w r of each bin of the ECE, likewise
    rows_without_id: Tensor  # rows without an id, (problems,)
    entries_with_id: Tensor  # entries with an id, likewise
    bad_weights: Tensor  # likewise

    @classmethod
    def of(cls, table: Tensor) -> "TableViews":
        folds, cells, counters = table[:, :, :FOLDS], table[:, :, FOLDS:-1], table[0, :, -1]
        return cls._make([*folds, *cells[:, :, 0], *cells[:, :, 1], *counters[:, :3].unbind(1)])


@dataclass(frozen=True)
class FoldStore(Store):
    bins: BinStore
    keeps_units = True

    @property
    def layout(self) -> str:
        return f"folds={FOLDS}x{CELLS},{self.bins.layout}"

    def add(self, data: list[Tensor], batch: BinaryProblems, in_place: bool) -> list[Tensor]:
        table = writable(self, data, in_place, batch.z.device)
        views, n = TableViews.of(table), batch.z.shape[1]
        if n == 0:
            return [table]
        kept = torch.ones_like(batch.y[:1]) if batch.ignored is None else ~batch.ignored
        if batch.cluster is None:
            turns = _round_robin(views.rows_without_id, kept, batch.entries_per_row)
        else:
            views.entries_with_id.add_(kept.sum(1))
        for start, stop in chunk_bounds(self.num_problems, n, table.device):
            span = slice(start, stop)
            if batch.cluster is None:
                row = torch.arange(start, stop, device=table.device) // batch.entries_per_row
                fold = turns.gather(1, row.expand(self.num_problems, -1))
            else:
                fold = splitmix64(batch.cluster[:, span]) & (FOLDS - 1)
            w = counted = kept[:, span].double()
            if batch.weight is not None:
                w = batch.weight[:, span].double()
                good = (w >= 0) & (w < torch.inf)
                views.bad_weights.add_((~good).sum(1))
                w = w.where(good, 0) * counted
            self._add_entries(views, fold, batch.z[:, span], batch.y[:, span], w, counted)
        return [table]

    def _add_entries(
        self, views: TableViews, fold: Tensor, z: Tensor, y: Tensor, w: Tensor, counted: Tensor
    ) -> None:
        z = z.nan_to_num().contiguous()  # NaN is ignored or raises later
        bin_, z = self.bins.cell_of(z), z.double()
        cell, r = grid_cell(z, CELLS).long(), y.double() - z
        place, wr = torch.add(cell, fold, alpha=CELLS), w * r
        for total, index, values in (
            (views.weight.flatten(1), place, w),
            (views.residual.flatten(1), place, wr),
            (views.prediction, cell, w * z),
            (views.square, cell, wr * r),
            (views.entries, cell, counted),
            (views.binned, bin_, wr),
        ):
            total.scatter_add_(1, index, values.expand_as(index))

    def merge(self, data: list[Tensor], other: list[Tensor]) -> list[Tensor]:
        if not (data and other):
            return data or other
        return [_rotated(other[0], TableViews.of(data[0]).rows_without_id.long()).add_(data[0])]

    def as_tensor(self, data: list[Tensor], device: torch.device) -> Tensor:
        if data:
            return data[0].clone(memory_format=torch.contiguous_format)
        return torch.zeros(
            2, self.num_problems, FOLDS + 3, CELLS, dtype=torch.float64, device=device
        )

    def fits(self, state: Tensor) -> bool:
        return state.dtype == torch.float64 and state.shape == (
            2,
            self.num_problems,
            FOLDS + 3,
            CELLS,
        )

    def combine(self, state: Tensor, ranks: Collectives) -> list[Tensor]:
        start = state.new_full(
            (self.num_problems,), int(ranks.relative_rank * FOLDS), dtype=torch.int64
        )
        return [ranks.total(_rotated(state, start))]

    def checksum(self, state: Tensor) -> Tensor:
        views = TableViews.of(state)
        mean = (views.residual.sum(1) / views.weight.sum(1)).nan_to_num(0, 0, 0)
        return weighted_checksum(torch.stack([views.entries, mean * 2**16]).round().long())

    def frequencies(self, state: Tensor) -> Tensor:
        entries = TableViews.of(state).entries
        return entries[entries.count_nonzero(1).argmax()]

    def fold_sums(self, data: list[Tensor]) -> Iterator[FoldSums]:
        """Each problem's sums."""
        views = TableViews.of(data[0])
        totals = views.weight.sum((1, 2))
        bad, overflow = torch.stack([views.bad_weights.amax(), totals.amax()]).tolist()
        if bad:
            raise bad_weight(f"held {bad:,.0f} negative or non-finite values")
        if overflow == torch.inf:
            raise OverflowError("The weights add up to more than 1e308. Divide them by a constant.")
        for row, total in enumerate(totals.where(totals > 0, 1)):
            sums = (x[row] / total for x in (*views[:4], views.binned))
            yield FoldSums._make([*sums, views.entries[row], views.rows_without_id[row]])


def _round_robin(rows_without_id: Tensor, kept: Tensor, entries_per_row: int) -> Tensor:
    """Each row's fold, in turn. Assigning folds by content would put tied rows together."""
    used = kept.unflatten(1, (-1, entries_per_row)).any(2)
    turns: Tensor = (rows_without_id.long()[:, None] + used.cumsum(1) - 1) % FOLDS
    rows_without_id.add_(used.sum(1))
    return turns


def _rotated(table: Tensor, by: Tensor) -> Tensor:
    """A copy whose turns begin at fold `by`, so that two states do not crowd the first folds.

    With any id in it, the folds must stay where they are.
    """
    by = by * (TableViews.of(table).entries_with_id == 0)
    fold = torch.arange(FOLDS + 3, device=table.device)
    source = torch.where(fold < FOLDS, (fold - by[:, None]) % FOLDS, fold)
    return table.gather(2, source[None, :, :, None].expand_as(table))
