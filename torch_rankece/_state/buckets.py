"""The store of the robust report: sums over the cells of a grid, for each of many buckets.

Each independent unit goes wholly into one bucket, so the buckets are independent of one another.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._inputs.batch import Batch, BinaryProblems, binary_problems
from .._inputs.options import Options
from .store import (
    Collectives,
    Data,
    SumStore,
    check_weights,
    of_entries,
    spans,
    splitmix64,
    weighted_checksum,
    writable,
)
from .tables import BinStore, grid_cell

BUCKETS, CELLS = 1024, 250
MAX_PROBLEMS = 768  # The table then stays under 3 GiB.


class BucketSums(NamedTuple):
    """One binary problem's sums, which take the tally's place for dependent or weighted samples.

    The weights w add up to 1, and the cells rise in z.
    """

    weight: Tensor  # Σ w, (buckets, cells)
    residual: Tensor  # Σ w r, (buckets, cells)
    prediction: Tensor  # Σ w z, (cells,)
    square: Tensor  # Σ w r², (cells,)
    binned: Tensor  # Σ w r of each bin of the ECE
    entries: Tensor  # the number of entries in each cell
    rows_without_id: Tensor  # how many rows went to the buckets in turn
    entries_with_id: Tensor  # how many entries went to the bucket of their id's hash
    is_weighted: Tensor

    @property
    def value(self) -> Tensor:
        """Return each cell's mean prediction."""
        return (self.prediction / self.weight.sum(0)).clamp(0, 1)

    @property
    def variance(self) -> Tensor:
        """Return each cell's Σ w v, which is the expected value of `square` under calibration."""
        return self.prediction * (1 - self.value)

    def canonical(self) -> "BucketSums":
        """Drop the empty buckets and cells, and sort the buckets by their content.

        Seeded draws then do not depend on which bucket a unit went into.
        """
        buckets, cells = (self.weight.sum(dim).nonzero()[:, 0] for dim in (1, 0))
        weight, residual = (x[buckets][:, cells] for x in (self.weight, self.residual))
        # Any key will do that differs between unlike buckets. Irrational factors make a tie
        # unlikely.
        mix = (cells.double() + 2).sqrt()
        order = (weight @ mix.log() + residual @ mix).argsort()
        used = {name: getattr(self, name)[cells] for name in ("prediction", "square", "entries")}
        return self._replace(weight=weight[order], residual=residual[order], **used)


class TableViews(NamedTuple):
    """Views of a table of shape (2, problems, BUCKETS + 3, CELLS). w is a weight, and r = y - z."""

    weight: Tensor  # Σ w, (problems, BUCKETS, CELLS)
    residual: Tensor  # Σ w r, (problems, BUCKETS, CELLS)
    prediction: Tensor  # Σ w z, (problems, CELLS)
    square: Tensor  # Σ w r², (problems, CELLS)
    entries: Tensor  # the number of entries, (problems, CELLS)
    binned: Tensor  # Σ w r of each bin of the ECE, (problems, CELLS)
    rows_without_id: Tensor  # the number of rows without a cluster id, (problems,)
    entries_with_id: Tensor  # the number of entries with a cluster id, (problems,)
    bad_weights: Tensor  # the number of negative or non-finite weights, (problems,)

    @classmethod
    def of(cls, table: Tensor) -> "TableViews":
        buckets, cells = table[:, :, :BUCKETS], table[:, :, BUCKETS:-1]
        rows_without_id, entries_with_id, bad_weights = _counters(table)
        return cls(
            weight=buckets[0],
            residual=buckets[1],
            prediction=cells[0, :, 0],
            square=cells[1, :, 0],
            entries=cells[0, :, 1],
            binned=cells[1, :, 1],
            rows_without_id=rows_without_id,
            entries_with_id=entries_with_id,
            bad_weights=bad_weights,
        )


def _counters(table: Tensor) -> tuple[Tensor, ...]:
    """Return the last three fields of `TableViews`, which are all that an update needs."""
    return table[0, :, -1, :3].unbind(1)


@dataclass(frozen=True)
class BucketStore(SumStore):
    bins: BinStore
    keeps_units = True

    @property
    def layout(self) -> str:
        return f"folds={BUCKETS}x{CELLS},{self.bins.layout}"

    @property
    def shape(self) -> tuple[int, ...]:
        return 2, self.num_problems, BUCKETS + 3, CELLS

    def add_batch(
        self, data: Data, options: Options, batch: Batch, device: torch.device, in_place: bool
    ) -> Data:
        """Add a batch. If the table has more problems than the batch, each group has its own."""
        table, problems = writable(self, data, in_place, device), options.num_problems
        if batch.preds.numel() == 0:
            return [table]
        rows_without_id, entries_with_id, _ = (x.view(problems, -1) for x in _counters(table))
        grouped = batch.group is not None and problems < self.num_problems
        groups = batch.group[None].to(device) if batch.group is not None and grouped else None
        per_row, done, used, turns = batch.entries_per_row, 0, None, None
        for chunk in batch._replace(group=None).sample_chunks(options):
            x = binary_problems(options, chunk).to(device)
            x = x._replace(entries_per_row=min(per_row, x.z.shape[1]))
            by_row, first_row = _kept_by_row(x), done // per_row
            if groups is not None:
                x = x._replace(group=groups[:, first_row : first_row + by_row.shape[1]])
            if batch.cluster is not None:
                _count(entries_with_id, by_row, x.group)
            else:
                # A row that fills several chunks keeps its turn until the last of them.
                used = used | (by_row > 0) if used is not None and done % per_row else by_row > 0
                turns = _round_robin(rows_without_id, used, x.group)
                if (done + x.z.shape[1]) % per_row == 0:
                    _count(rows_without_id, used, x.group)
            for start, stop in spans(x.z):
                self._add_span(table, x, turns, start, stop)
            done += x.z.shape[1]
        return [table]

    def _add_span(
        self, table: Tensor, x: BinaryProblems, turns: Tensor | None, start: int, stop: int
    ) -> None:
        """Add some entries of a chunk. `turns` holds the bucket of each row that has no id."""
        span = slice(start, stop)
        if turns is not None:
            bucket = of_entries(turns, x, start, stop)
        else:
            assert x.cluster is not None
            bucket = splitmix64(x.cluster[:, span]) & (BUCKETS - 1)
        kept = torch.ones_like(x.y[:1, span]) if x.ignored is None else ~x.ignored[:, span]
        w = counted = kept.double()
        if x.weight is not None:
            w = x.weight[:, span].double()
            good = (w >= 0) & (w < torch.inf)
            _counters(table)[2].view(len(x.z), -1)[:, 0].add_((~good).sum(1))
            w = w.where(good, 0) * counted
        z = x.z[:, span].nan_to_num().contiguous()  # A NaN is ignored, or raises later.
        bin_, z = self.bins.cell_of(z), z.double()
        cell, r = grid_cell(z, CELLS).long(), x.y[:, span].contiguous().double().sub_(z)
        if x.group is not None:
            group = of_entries(x.group, x, start, stop)
            cell, bin_ = (i.add_(group, alpha=(BUCKETS + 3) * CELLS) for i in (cell, bin_))
        place, wr = torch.add(cell, bucket, alpha=CELLS), w * r
        first, second = table.view(2, len(z), -1)
        for half, row, index, values in (  # `TableViews` describes this layout.
            (first, 0, place, w),
            (second, 0, place, wr),
            (first, BUCKETS, cell, w * z),
            (second, BUCKETS, cell, r.mul_(wr)),
            (first, BUCKETS + 1, cell, counted),
            (second, BUCKETS + 1, bin_, wr),
        ):
            half[:, row * CELLS :].scatter_add_(1, index, values.expand_as(index))

    def merge(self, data: Data, other: Data) -> Data:
        if not (data and other):
            return data or other
        return [_rotated(other[0], TableViews.of(data[0]).rows_without_id.long()).add_(data[0])]

    def combine(self, state: Tensor, ranks: Collectives) -> Data:
        start = state.new_full(
            (self.num_problems,), int(ranks.relative_rank * BUCKETS), dtype=torch.int64
        )
        return [ranks.total(_rotated(state, start))]

    def checksum(self, state: Tensor) -> Tensor:
        views = TableViews.of(state)
        mean = (views.residual.sum(1) / views.weight.sum(1)).nan_to_num(0, 0, 0)
        return weighted_checksum(torch.stack([views.entries, mean * 2**16]).round().long())

    def frequencies(self, state: Tensor) -> Tensor:
        entries = TableViews.of(state).entries
        return entries[entries.count_nonzero(1).argmax()]

    def bucket_sums(self, data: Data) -> Iterator[BucketSums]:
        """Yield each problem's sums, divided by its total weight, and its counts."""
        views = TableViews.of(data[0])
        totals = views.weight.sum((1, 2))
        check_weights(*torch.stack([views.bad_weights.amax(), totals.amax()]).tolist())
        for row, total in enumerate(totals.where(totals > 0, 1)):
            yield BucketSums(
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


def _kept_by_row(x: BinaryProblems) -> Tensor:
    """Count the entries of each row that are not ignored, as (1 or problems, rows)."""
    rows, per_row = x.z.shape[1] // x.entries_per_row, x.entries_per_row
    if x.ignored is None:
        return torch.full((1, rows), per_row, device=x.z.device)
    return (~x.ignored).reshape(-1, rows, per_row).sum(2)


def _round_robin(rows_without_id: Tensor, used: Tensor, group: Tensor | None) -> Tensor:
    """Deal each group's rows to the buckets in turn. Going by content would join tied rows."""
    if group is None:
        turn = rows_without_id.long() + used.cumsum(1).sub_(used.byte())
    else:
        ascending, order = group[0].sort(stable=True)
        before = pad(used[:, order].cumsum(1), (1, 0))[:, :-1]
        within = before - before[:, torch.searchsorted(ascending, ascending)]
        turn = rows_without_id.long()[:, group[0]] + within[:, order.argsort()]
    return turn.remainder_(BUCKETS)


def _count(counters: Tensor, by_row: Tensor, group: Tensor | None) -> None:
    """Add each row's number to the counter of its group. `counters` is (problems, groups)."""
    if group is None:
        counters.add_(by_row.sum(1, keepdim=True))
    else:
        counters.index_add_(1, group[0], by_row.double().expand(len(counters), -1))


def _rotated(table: Tensor, by: Tensor) -> Tensor:
    """Copy a table with its buckets rotated by `by`, so that states do not crowd the first buckets.

    A problem that holds any cluster id is not rotated, since an id must keep its bucket.
    """
    by = by * (TableViews.of(table).entries_with_id == 0)
    bucket = torch.arange(BUCKETS + 3, device=table.device)
    source = torch.where(bucket < BUCKETS, (bucket - by[:, None]) % BUCKETS, bucket)
    return table.gather(2, source[None, :, :, None].expand_as(table))
