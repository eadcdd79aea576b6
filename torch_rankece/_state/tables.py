"""The two stores of constant size for independent samples: fixed bins, and a fine grid."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._inputs.conversion import tensor_without_wait
from .store import Data, TableStore, TallyStore, weighted_checksum
from .tally import Tally, row_batches


@dataclass(frozen=True)
class BinStore(TableStore):
    """Keep the count, Σ r and Σ r² of each bin, where r = y - z. Binned ECE needs no more."""

    edges: tuple[float, ...] | None  # None for equal widths
    dtype = torch.float64

    @classmethod
    def of(cls, num_problems: int, rule: int | tuple[float, ...]) -> "BinStore":
        """Make the store from a number of equally wide bins, or from the bins' edges."""
        return (
            cls(num_problems, rule, None)
            if isinstance(rule, int)
            else cls(num_problems, len(rule) - 1, rule)
        )

    @property
    def layout(self) -> str:
        if self.edges is None:
            return f"bins={self.cells}"
        digest = hashlib.sha256(np.array(self.edges, dtype="<f8").tobytes()).hexdigest()
        return f"bins={self.cells}:{digest[:16]}"

    def checksum(self, state: Tensor) -> Tensor:
        return weighted_checksum((state * 2**12).round().long())  # Rounding hides the sum's order.

    def frequencies(self, state: Tensor) -> Tensor:
        return state[0, state[0].count_nonzero(1).argmax()]

    def cell_of(self, z: Tensor) -> Tensor:
        if self.edges is None:
            return _uniform_bin(z, self.cells)
        inner = self.edges[1:-1]
        edges = tensor_without_wait(inner, z.dtype, z.device)
        cell = torch.bucketize(z, edges, right=True)
        if z.dtype == torch.float32 or not inner:
            return cell
        widened = widened_edges(edges)
        above = torch.bucketize(z, widened, right=True)
        return above.where(z == widened[above - 1], cell)

    def _entries(self, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        residual = y.double() - z
        return self.cell_of(z), residual, residual.square()


def widened_edges(edges: Tensor) -> Tensor:
    """Lower each float64 edge to its float32 rounding, if that is below it.

    A float32 prediction on an edge then stays on it when it is widened. A short decimal such as
    0.5, under an edge that was put just above it, is no rounded number and stays below.
    """
    widened = edges.float().double()
    return widened.where((widened < edges) & (widened.round(decimals=6) != widened), edges)


def _uniform_bin(z: Tensor, bins: int) -> Tensor:
    """Return each prediction's bin [j/K, (j+1)/K), with the edges rounded to its precision."""
    nearest = (z.double() * bins).round_()
    # The divisor is a tensor, since CUDA divides by a number by multiplying with its reciprocal.
    edge = nearest / nearest.new_full((1,), bins)
    below = z < edge.to(z.dtype)
    if z.dtype == torch.float64:
        below &= z != edge.float()  # A float32 on the edge stays on it when it is widened.
    return nearest.sub_(below.double()).clamp_(max=bins - 1).long()


_STEPS = 2**20  # A prediction's place inside its grid cell is counted in so many steps.


def grid_cell(z: Tensor, cells: int) -> Tensor:
    """Return the cell of each float64 prediction, as a float64 index."""
    return z.sqrt().asin_().mul_(2 * cells / math.pi).floor_().clamp_(max=cells - 1)


class GridStore(TableStore, TallyStore):
    """Keep each grid cell's count, its positives and the summed positions of its predictions.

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
        cell = grid_cell(z, self.cells)
        low, high = self._bounds(cell)
        place = (z - low).div_(high.sub_(low)).mul_(_STEPS).round_().clamp_(0, _STEPS)
        return cell.long(), y.long(), place.long()

    def checksum(self, state: Tensor) -> Tensor:
        return weighted_checksum(state)

    def frequencies(self, state: Tensor) -> Tensor:
        count, positives, _ = state[:, state[0].count_nonzero(1).argmax()]
        return torch.cat([positives, count - positives])

    def tallies(self, data: Data) -> Iterator[Tally]:
        table = data[0]
        if int(table[0].max()) >= 2**63 // _STEPS:
            raise OverflowError(f"A grid cell can hold fewer than {2**63 // _STEPS:,} samples.")
        for rows in row_batches(self.num_problems, self.cells, table.device):
            used = table[0, rows] > 0
            order = (~used).byte().argsort(dim=1, stable=True)  # Empty cells go last.
            cell = order[:, : max(int(used.sum(1).max()), 1)]
            count, positives, places = table[:, rows].gather(2, cell.expand(3, -1, -1))
            value = torch.lerp(*self._bounds(cell.double()), places.double() / count / _STEPS)
            n = count.sum(1)
            value = value.nan_to_num_(1.0).clamp_(0, 1)
            yield Tally(value, count, positives, n.double(), int(n.max()), torch.float32)
