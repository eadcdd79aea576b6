"""The store behind `resolution`."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..._tally.tally import Tally, row_batches
from .base import Data, TallyStore
from .hashing import weighted_checksum
from .table import TableStore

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
