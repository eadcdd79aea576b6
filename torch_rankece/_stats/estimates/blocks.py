"""Cut the sorted predictions into 2, 8, 32, ... nested blocks of neighbours.

They are cut at equal steps of the position u = Σ (0.8 v / Σv + 0.2 / n), taken at the middle of
each tie. So they are narrow where labels are in doubt, which for a rare class is its top few ranks.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._tally.chunks import add_to_blocks, at, dot
from ..._tally.tally import RunningSum, Tally
from ..._tally.window import Window

BLOCK_COUNTS = tuple(2 * 4**scale for scale in range(6))
MIN_BLOCK_SIZE = 4  # With fewer samples a block on average, a scale is no better than rankECE.
_BY_VARIANCE = 0.8  # The rest goes by count, so that near-certain predictions get blocks too.
CUT_OFFSET = 1e-9 * 2**0.5  # This keeps rounding from deciding a position exactly on a cut.


class Blocks(NamedTuple):
    """These are each block's sums of 1, r, r² and r⁴, as (rows, blocks). A block may be empty."""

    count: Tensor  # type: ignore[assignment]
    r: Tensor
    r2: Tensor
    r4: Tensor


def variance_and_mean(window: Window) -> Tensor:
    """Return Σ v and Σ z."""
    count = at(window.count)
    return torch.stack([dot(count, at(window.variance)), dot(count, at(window.value))])


class BlockPositions:
    """Compute the position u of each tie, for one run of a tally's ties after another."""

    def __init__(self, variance: Tensor, n: Tensor) -> None:
        """Start at the first tie, given each row's Σ v and n."""
        variance, n = variance[:, None], n[:, None].clamp(min=0.5)
        share = _BY_VARIANCE * (variance > 1e-280).double()
        self._per_variance, self._per_sample = share / variance.clamp(min=1e-280), (1 - share) / n
        self._reached = torch.full_like(n, CUT_OFFSET)

    @classmethod
    def of(cls, tally: Tally) -> "BlockPositions":
        return cls(tally.total(variance_and_mean)[0], tally.n)

    def steps(self, count: Tensor, variance: Tensor) -> Tensor:
        return count * torch.addcmul(self._per_sample, self._per_variance, variance)

    def positions(self, count: Tensor, variance: Tensor) -> Tensor:
        step = self.steps(count, variance)
        ends = step.cumsum(1).add_(self._reached)
        self._reached = ends[:, -1:].clone()
        return ends.sub_(step, alpha=0.5)


def block_of(position: Tensor, blocks: Tensor | int) -> Tensor:
    return (position.clamp(max=1 - CUT_OFFSET) * blocks).long()


class FinestBlocks(RunningSum):
    """Stack the sums of `Blocks` on the finest scale that the largest row fills, or 32 blocks."""

    def __init__(self, tally: Tally) -> None:
        count = max(
            [BLOCK_COUNTS[2], *(k for k in BLOCK_COUNTS if k * MIN_BLOCK_SIZE <= tally.max_n)]
        )
        self._count, self._positions = count, BlockPositions.of(tally)
        # A CPU adds to one address slowly, so the ties of long blocks take turns among a few.
        self._lanes = 4 if tally.n.is_cpu and tally.value.shape[1] > 16 * count else 1
        self._sums = tally.n.new_zeros(4, len(tally.n), count * self._lanes)

    def add(self, window: Window) -> None:
        position = self._positions.positions(at(window.count), at(window.variance))
        block = block_of(position, self._count)
        if self._lanes > 1:
            turn = torch.arange(block.shape[1], device=block.device) & (self._lanes - 1)
            block = turn.add(block, alpha=self._lanes)
        parts = window.count, window.residual_sum, window.residual_squares
        add_to_blocks(self._sums, block, (*parts, window.residual_fourths()))

    def result(self) -> Tensor:
        return self._sums.unflatten(2, (-1, self._lanes)).sum(3) if self._lanes > 1 else self._sums


def nested_blocks(tally: Tally) -> list[Blocks]:
    """Return the blocks of each scale, from the coarsest to the finest."""
    found = [tally.total(FinestBlocks)]
    while found[0].shape[2] > BLOCK_COUNTS[0]:
        found.insert(0, found[0].unflatten(2, (-1, 4)).sum(3))
    return [Blocks(*scale) for scale in found]
