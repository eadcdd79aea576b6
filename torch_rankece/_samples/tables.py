"""The constant-memory stores: a table of sums over fixed bins, or over a fine grid."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from .inputs import Binary
from .options import check_integer
from .tally import Tally, row_batches
from .windows import spans

MAX_CELLS = 2**24  # bins or grid values of one problem
MAX_TOTAL_CELLS = 2**27  # of all problems together: 3 GiB
_STEPS = 2**20  # in which a prediction's place inside its grid cell is counted


def check_cells(name: str, cells: int, rows: int, least: int) -> None:
    check_integer(name, cells, least, MAX_CELLS)
    if int(cells) * rows > MAX_TOTAL_CELLS:
        raise ValueError(
            f"{name}={cells:,} for each of {rows:,} classes would exhaust memory: the product may "
            f"be at most {MAX_TOTAL_CELLS:,}. Use {name}={MAX_TOTAL_CELLS // rows:,} or less."
        )


@dataclass(frozen=True)
class TableStore(ABC):
    """Keeps one tensor of shape (3, rows, cells), which adds up across batches and ranks."""

    rows: int
    cells: int
    dtype: ClassVar[torch.dtype]

    @property
    @abstractmethod
    def layout(self) -> str:
        """Equal for stores whose tables can be added."""

    @abstractmethod
    def _entries(self, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each sample's cell, and what it adds to the second and third sum. The first counts."""

    def add(self, data: list[Tensor], batch: Binary, in_place: bool) -> list[Tensor]:
        # A tensor made under inference mode cannot be changed outside it.
        frozen = data and data[0].is_inference() and not torch.is_inference_mode_enabled()
        table = data[0] if data and in_place and not frozen else self.whole(data, batch.z.device)
        for start, stop in spans(self.rows, batch.z.shape[1], table.device):
            z = batch.z[:, start:stop].nan_to_num().contiguous()  # NaN is ignored or raises later
            cell, *sums = self._entries(z, batch.y[:, start:stop])
            entries = torch.stack([torch.ones_like(sums[0]), *sums])
            if batch.ignored is not None:
                entries.masked_fill_(batch.ignored[:, start:stop], 0)
            table.scatter_add_(2, cell.expand_as(entries), entries)
        return [table]

    def merge(self, data: list[Tensor], other: list[Tensor]) -> list[Tensor]:
        return [data[0] + other[0]] if data and other else data or other

    def whole(self, data: list[Tensor], device: torch.device) -> Tensor:
        """The state as one new tensor."""
        if data:
            return data[0].clone()
        return torch.zeros(3, self.rows, self.cells, dtype=self.dtype, device=device)

    def fits(self, whole: Tensor) -> bool:
        return whole.dtype == self.dtype and whole.shape == (3, self.rows, self.cells)


@dataclass(frozen=True)
class BinStore(TableStore):
    """The count, Σ r and Σ r² of each bin: all that binned ECE needs."""

    edges: tuple[float, ...] | None  # None for equal widths
    dtype = torch.float64

    @property
    def layout(self) -> str:
        if self.edges is None:
            return f"bins={self.cells}"
        digest = hashlib.sha256(np.array(self.edges, dtype="<f8").tobytes()).hexdigest()
        return f"bins={self.cells}:{digest[:16]}"

    def _entries(self, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if self.edges is None:
            cell = _uniform_bin(z, self.cells)
        else:
            inner = torch.tensor(self.edges[1:-1], dtype=z.dtype, device="cpu")
            cell = torch.bucketize(z, inner.to(z.device, non_blocking=True), right=True)
        residual = y.double() - z
        return cell, residual, residual.square()


def _uniform_bin(z: Tensor, bins: int) -> Tensor:
    """The bin [j/K, (j+1)/K) of each prediction, with the edges rounded to its precision."""
    nearest = (z.double() * bins).round_()
    # A tensor divisor, because CUDA divides by a number by multiplying with its reciprocal.
    below = z < (nearest / nearest.new_full((1,), bins)).to(z.dtype)
    return nearest.sub_(below.double()).clamp_(max=bins - 1).long()


@dataclass(frozen=True)
class GridStore(TableStore):
    """The count, the positives and the summed positions of the predictions in each grid cell.

    Cells are equally wide in arcsin √z, so each is the same small fraction of a label's standard
    deviation. A cell stands for the mean of its predictions. Its midpoint would not do: rounding
    to it is itself a miscalibration, which enough samples detect.
    """

    dtype = torch.int64

    @property
    def layout(self) -> str:
        return f"resolution={self.cells}"

    def _bounds(self, cell: Tensor) -> tuple[Tensor, Tensor]:
        angle = math.pi / 2 / self.cells
        return (cell * angle).sin_().square_(), (cell + 1).mul_(angle).sin_().square_()

    def _entries(self, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        z = z.double()
        cell = z.sqrt().asin_().mul_(2 * self.cells / math.pi).floor_().clamp_(max=self.cells - 1)
        low, high = self._bounds(cell)
        place = (z - low).div_(high.sub_(low)).mul_(_STEPS).round_().clamp_(0, _STEPS)
        return cell.long(), y.long(), place.long()

    def tallies(self, data: list[Tensor]) -> Iterator[Tally]:
        table = data[0]
        if int(table[0].max()) >= 2**63 // _STEPS:
            raise OverflowError(f"A grid cell can hold fewer than {2**63 // _STEPS:,} samples.")
        for rows in row_batches(self.rows, self.cells, table.device):
            used = table[0, rows] > 0
            order = (~used).byte().argsort(dim=1, stable=True)  # empty cells go last
            cell = order[:, : max(int(used.sum(1).max()), 1)]
            count, positives, places = table[:, rows].gather(2, cell.expand(3, -1, -1))
            value = torch.lerp(*self._bounds(cell.double()), places.double() / count / _STEPS)
            n = count.sum(1)
            value = value.nan_to_num_(1.0).clamp_(0, 1)
            yield Tally(value, count, positives, n.double(), int(n.max()), torch.float32)
