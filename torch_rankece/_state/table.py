"""What the constant-memory stores share: a table of sums over fixed cells."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from .._inputs.arguments import check_integer
from .._inputs.problems import BinaryProblems
from .._tally.chunks import chunk_bounds
from .store import Collectives, Store

MAX_CELLS = 2**24  # bins or grid values of one problem
MAX_TOTAL_CELLS = 2**27  # of all problems together: 3 GiB


def check_cells(name: str, cells: int, num_problems: int, least: int) -> None:
    check_integer(name, cells, least, MAX_CELLS)
    if int(cells) * num_problems > MAX_TOTAL_CELLS:
        raise ValueError(
            f"{name}={cells:,} for each of {num_problems:,} classes would exhaust memory: the "
            f"product may be at most {MAX_TOTAL_CELLS:,}. Use "
            f"{name}={MAX_TOTAL_CELLS // num_problems:,} or less."
        )


def writable(store: Store, data: list[Tensor], in_place: bool, device: torch.device) -> Tensor:
    """A store's one tensor, or a copy of it where it may not be changed."""
    # A tensor made under inference mode cannot be changed outside it.
    frozen = data and data[0].is_inference() and not torch.is_inference_mode_enabled()
    return data[0] if data and in_place and not frozen else store.as_tensor(data, device)


@dataclass(frozen=True)
class TableStore(Store):
    """Keeps one tensor of shape (3, rows, cells), which adds up across batches and ranks."""

    cells: int
    dtype: ClassVar[torch.dtype]

    @abstractmethod
    def _entries(self, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each sample's cell, and what it adds to the second and third sum. The first counts."""

    def add(self, data: list[Tensor], batch: BinaryProblems, in_place: bool) -> list[Tensor]:
        table = writable(self, data, in_place, batch.z.device)
        for start, stop in chunk_bounds(self.num_problems, batch.z.shape[1], table.device):
            z = batch.z[:, start:stop].nan_to_num().contiguous()  # NaN is ignored or raises later
            cell, *sums = self._entries(z, batch.y[:, start:stop])
            entries = torch.stack([torch.ones_like(sums[0]), *sums])
            if batch.ignored is not None:
                entries.masked_fill_(batch.ignored[:, start:stop], 0)
            table.scatter_add_(2, cell.expand_as(entries), entries)
        return [table]

    def merge(self, data: list[Tensor], other: list[Tensor]) -> list[Tensor]:
        return [data[0] + other[0]] if data and other else data or other

    def as_tensor(self, data: list[Tensor], device: torch.device) -> Tensor:
        if data:
            return data[0].clone()
        return torch.zeros(3, self.num_problems, self.cells, dtype=self.dtype, device=device)

    def fits(self, state: Tensor) -> bool:
        return state.dtype == self.dtype and state.shape == (3, self.num_problems, self.cells)

    def combine(self, state: Tensor, ranks: Collectives) -> list[Tensor]:
        return [ranks.total(state)]
