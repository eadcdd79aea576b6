"""What the constant-memory stores share: a table of sums over fixed cells."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..._inputs.batch.problems import BinaryProblems
from ..._inputs.options.arguments import check_integer
from .base import Collectives, Data, ProblemStore, Store, of_entries, spans

MAX_CELLS = 2**24  # One problem may have so many bins or grid cells.
MAX_TOTAL_CELLS = 2**27  # All problems together may have so many, which take 3 GiB.


def check_cells(name: str, cells: int, num_problems: int, least: int, groups: int = 0) -> None:
    check_integer(name, cells, least, MAX_CELLS)
    rows = num_problems * (groups + 1)  # One more group takes the unknown ones.
    if int(cells) * rows > MAX_TOTAL_CELLS:
        counts = {"classes": num_problems, "groups": groups}
        each = " in each of ".join(f"{n:,} {kind}" for kind, n in counts.items() if n > 1)
        raise ValueError(
            f"{name}={cells:,} for each of {each} would exhaust memory: the product may be at "
            f"most {MAX_TOTAL_CELLS:,}, which is 3 GiB. Use {name}={MAX_TOTAL_CELLS // rows:,} or "
            "less."
        )


def may_change(data: Data, in_place: bool) -> bool:
    """Return whether a store's first tensor may be changed in place."""
    # A tensor made under inference mode cannot be changed outside it.
    return (
        bool(data)
        and in_place
        and (torch.is_inference_mode_enabled() or not data[0].is_inference())
    )


def writable(store: Store, data: Data, in_place: bool, device: torch.device) -> Tensor:
    """Return a store's one tensor, or a copy of it where it may not be changed."""
    return data[0] if may_change(data, in_place) else store.as_tensor(data, device)


class SumStore(Store):
    """Keep one tensor of a fixed shape, which adds up across batches and ranks."""

    dtype: ClassVar[torch.dtype] = torch.float64

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    def merge(self, data: Data, other: Data) -> Data:
        return [data[0] + other[0]] if data and other else data or other

    def as_tensor(self, data: Data, device: torch.device) -> Tensor:
        if data:
            return data[0].clone(memory_format=torch.contiguous_format)
        return torch.zeros(self.shape, dtype=self.dtype, device=device)

    def can_hold(self, state: Tensor) -> bool:
        return state.dtype == self.dtype and state.shape == self.shape

    def combine(self, state: Tensor, ranks: Collectives) -> Data:
        return [ranks.total(state)]


@dataclass(frozen=True)
class TableStore(SumStore, ProblemStore):
    """Keep three sums for each problem and cell, of which the first is a count.

    If it has more problems than a batch, they are those of each group, which vary fastest.
    """

    cells: int

    @property
    def shape(self) -> tuple[int, ...]:
        return 3, self.num_problems, self.cells

    @abstractmethod
    def _entries(self, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each sample's cell, and what the sample adds to the second and the third sum."""

    def add(self, data: Data, batch: BinaryProblems, in_place: bool) -> Data:
        table = writable(self, data, in_place, batch.z.device)
        for start, stop in spans(batch.z):
            z = batch.z[:, start:stop].nan_to_num().contiguous()  # NaN is ignored or raises later
            cell, *sums = self._entries(z, batch.y[:, start:stop].contiguous())
            entries = torch.stack([torch.ones_like(sums[0]), *sums])
            if batch.ignored is not None:
                entries.masked_fill_(batch.ignored[:, start:stop], 0)
            if batch.group is not None and len(z) < self.num_problems:
                cell = cell + self.cells * of_entries(batch.group, batch, start, stop)
            table.view(3, len(z), -1).scatter_add_(2, cell.expand_as(entries), entries)
        return [table]
