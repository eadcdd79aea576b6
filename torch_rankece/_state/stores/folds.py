"""The store of the robust report: sums over the cells of a grid, for each of many folds.

Each independent unit goes wholly into one fold, so the folds are independent of one another.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._inputs.batch.entries import Batch
from ..._inputs.batch.problems import binary_problems
from ..._inputs.options.shared import Options
from ..._tally.chunks import chunk_bounds
from ..._tally.fold_sums import FoldSums
from .base import Collectives, Data
from .bins import BinStore
from .grid import grid_cell
from .hashing import splitmix64, weighted_checksum
from .table import SumStore, writable
from .weights import check_weights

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
        folds, cells = table[:, :, :FOLDS], table[:, :, FOLDS:-1]
        rows_without_id, entries_with_id, bad_weights = _counters(table)
        return cls(
            weight=folds[0],
            residual=folds[1],
            prediction=cells[0, :, 0],
            square=cells[1, :, 0],
            entries=cells[0, :, 1],
            binned=cells[1, :, 1],
            rows_without_id=rows_without_id,
            entries_with_id=entries_with_id,
            bad_weights=bad_weights,
        )


def _counters(table: Tensor) -> tuple[Tensor, ...]:
    """The last three of `TableViews`, which are all that an update needs."""
    return table[0, :, -1, :3].unbind(1)


@dataclass(frozen=True)
class FoldStore(SumStore):
    bins: BinStore
    keeps_units = True

    @property
    def layout(self) -> str:
        return f"folds={FOLDS}x{CELLS},{self.bins.layout}"

    @property
    def shape(self) -> tuple[int, ...]:
        return 2, self.num_problems, FOLDS + 3, CELLS

    def add_batch(
        self, data: Data, options: Options, batch: Batch, device: torch.device, in_place: bool
    ) -> Data:
        """If the table has more problems than the batch, they are those of each group."""
        table, problems = writable(self, data, in_place, device), options.num_problems
        if batch.preds.numel() == 0:
            return [table]
        rows_without_id, entries_with_id, bad_weights = _counters(table)
        per_row = batch.entries_per_row
        grouped = batch.group is not None and problems < self.num_problems
        group = batch.group[None].to(device) if batch.group is not None and grouped else None
        by_row = _kept_by_row(options, batch).to(device)
        if batch.cluster is None:
            turns = _round_robin(rows_without_id.view(problems, -1), by_row > 0, group)
        else:
            _count(entries_with_id.view(problems, -1), by_row, group)
        done = 0
        for chunk in batch._replace(group=None).sample_chunks(options):
            x = binary_problems(options, chunk).to(device)
            kept = torch.ones_like(x.y[:1]) if x.ignored is None else ~x.ignored
            for start, stop in chunk_bounds(problems, x.z.shape[1], device):
                span = slice(start, stop)
                if x.cluster is None or grouped:
                    row = torch.arange(done + start, done + stop, device=device) // per_row
                if x.cluster is None:
                    fold = turns.gather(1, row.expand(problems, -1))
                else:
                    fold = splitmix64(x.cluster[:, span]) & (FOLDS - 1)
                w = counted = kept[:, span].double()
                if x.weight is not None:
                    w = x.weight[:, span].double()
                    good = (w >= 0) & (w < torch.inf)
                    bad_weights.view(problems, -1)[:, 0].add_((~good).sum(1))
                    w = w.where(good, 0) * counted
                groups = None if group is None else group[:, row]
                self._add_entries(table, groups, fold, x.z[:, span], x.y[:, span], w, counted)
            done += x.z.shape[1]
        return [table]

    def _add_entries(
        self,
        table: Tensor,
        group: Tensor | None,
        fold: Tensor,
        z: Tensor,
        y: Tensor,
        w: Tensor,
        counted: Tensor,
    ) -> None:
        z = z.nan_to_num().contiguous()  # NaN is ignored or raises later
        bin_, z = self.bins.cell_of(z), z.double()
        cell, r = grid_cell(z, CELLS).long(), y.contiguous().double() - z
        if group is not None:
            cell, bin_ = (torch.add(x, group, alpha=(FOLDS + 3) * CELLS) for x in (cell, bin_))
        place, wr = torch.add(cell, fold, alpha=CELLS), w * r
        first, second = table.view(2, len(z), -1)
        for half, row, index, values in (  # as in `TableViews`
            (first, 0, place, w),
            (second, 0, place, wr),
            (first, FOLDS, cell, w * z),
            (second, FOLDS, cell, wr * r),
            (first, FOLDS + 1, cell, counted),
            (second, FOLDS + 1, bin_, wr),
        ):
            half[:, row * CELLS :].scatter_add_(1, index, values.expand_as(index))

    def merge(self, data: Data, other: Data) -> Data:
        if not (data and other):
            return data or other
        return [_rotated(other[0], TableViews.of(data[0]).rows_without_id.long()).add_(data[0])]

    def combine(self, state: Tensor, ranks: Collectives) -> Data:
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

    def fold_sums(self, data: Data) -> Iterator[FoldSums]:
        """Each problem's sums."""
        views = TableViews.of(data[0])
        totals = views.weight.sum((1, 2))
        check_weights(*torch.stack([views.bad_weights.amax(), totals.amax()]).tolist())
        for row, total in enumerate(totals.where(totals > 0, 1)):
            yield FoldSums(
                weight=views.weight[row] / total,
                residual=views.residual[row] / total,
                prediction=views.prediction[row] / total,
                square=views.square[row] / total,
                binned=views.binned[row] / total,
                entries=views.entries[row],
                rows_without_id=views.rows_without_id[row],
                entries_with_id=views.entries_with_id[row],
                is_weighted=total != views.entries[row].sum(),
            )


def _kept_by_row(options: Options, batch: Batch) -> Tensor:
    """The entries that are not ignored, as (1 or problems, rows)."""
    rows, per_row, device = batch.shape[0], batch.entries_per_row, batch.preds.device
    if options.ignore_index is None and batch.weight is None:
        return torch.full((1, rows), per_row, device=device)
    if not batch.has_large_labels:
        ignored = batch.ignored(options)
        assert ignored is not None
        return (~ignored).reshape(rows, per_row, -1).sum(1).T
    labels = 1 if batch.is_distribution else options.columns
    kept = torch.zeros(rows, labels, dtype=torch.int64, device=device)
    by_row = batch._replace(cluster=None, group=torch.arange(rows, device=device))
    for chunk in by_row.sample_chunks(options):
        ignored = chunk.ignored(options)
        assert ignored is not None and chunk.group is not None
        # A chunk is whole rows, or a part of one.
        size = min(per_row, len(ignored))
        kept.index_add_(0, chunk.group[::size], (~ignored).reshape(-1, size, labels).sum(1))
    return kept.T


def _round_robin(rows_without_id: Tensor, used: Tensor, group: Tensor | None) -> Tensor:
    """Each row's fold, in turn within its group. Going by content would put tied rows together."""
    if group is None:
        turn = rows_without_id.long() + used.cumsum(1) - 1
    else:
        ascending, order = group[0].sort(stable=True)
        before = pad(used[:, order].cumsum(1), (1, 0))[:, :-1]
        within = before - before[:, torch.searchsorted(ascending, ascending)]
        turn = rows_without_id.long()[:, group[0]] + within[:, order.argsort()]
    _count(rows_without_id, used, group)
    return turn % FOLDS


def _count(counters: Tensor, by_row: Tensor, group: Tensor | None) -> None:
    """Add each row's number to the counter of its group. `counters` is (problems, groups)."""
    if group is None:
        counters.add_(by_row.sum(1, keepdim=True))
    else:
        counters.index_add_(1, group[0], by_row.double().expand(len(counters), -1))


def _rotated(table: Tensor, by: Tensor) -> Tensor:
    """A copy whose turns begin at fold `by`, so that two states do not crowd the first folds.

    With any id in it, the folds must stay where they are.
    """
    by = by * (TableViews.of(table).entries_with_id == 0)
    fold = torch.arange(FOLDS + 3, device=table.device)
    source = torch.where(fold < FOLDS, (fold - by[:, None]) % FOLDS, fold)
    return table.gather(2, source[None, :, :, None].expand_as(table))
