"""The store of binned ECE on fixed bins."""

import hashlib
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._inputs.batch.conversion import tensor_without_wait
from .hashing import weighted_checksum
from .table import TableStore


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
