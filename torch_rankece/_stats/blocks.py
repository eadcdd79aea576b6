"""Cut the sorted predictions into 2, 8, 32, ... nested blocks of neighbours.

They are cut at equal steps of the position u = Σ (0.8 v / Σv + 0.2 / n), taken at the middle of
each tie. So they are narrow where labels are in doubt, which for a rare class is its top few ranks.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._state.chunks import add_to_blocks, at, dot
from .._state.tally import RunningSum, Tally, Window

BLOCK_COUNTS = tuple(2 * 4**scale for scale in range(6))
MIN_BLOCK_SIZE = 4  # With fewer samples a block on average, a scale is no better than rankECE.
_BY_VARIANCE = 0.8  # The rest goes by count, so that near-certain predictions get blocks too.
CUT_OFFSET = 1e-9 * 2**0.5  # Rounding would otherwise decide a position exactly on a cut.


class Blocks(NamedTuple):
    """Each block's sums of 1, r, r² and r⁴, as (rows, blocks). A block may be empty."""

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


# Refine the blocks only where the error seems to be narrow, for the interval's upper end.
#
# Pooling hides most of an error that is narrower than a block, and finer blocks everywhere would
# add their noise everywhere. So a block is split in four only if it stands out from the coarser
# block that it is part of, or if one of its own parts does.


_FINEST = 4  # 512 blocks
# A block of scale j stands out if its squared z-score is above j times this. About one block of
# each scale does so by chance, or fewer.
_THRESHOLD = 3.0


def stands_out(deviation: Tensor, variance: Tensor, scale: int) -> Tensor:
    return deviation**2 > _THRESHOLD * scale * variance


def to_split(outstanding: list[Tensor]) -> list[Tensor]:
    """Flag, for each scale but the last, the blocks that stand out or hold one that does.

    `outstanding` has flags of shape (rows, blocks) for each scale from the coarsest on.
    """
    found = outstanding[-1:]
    for flags in outstanding[-2::-1]:
        found.insert(0, flags | found[0].unflatten(1, (-1, 4)).any(2))
    return found[:-1]


def can_split(scale: Tensor, n: Tensor) -> Tensor:
    """Return whether `refined_blocks` can go beyond this scale."""
    finer: Tensor = BLOCK_COUNTS[1] * 4**scale
    return (scale < _FINEST) & (finer * MIN_BLOCK_SIZE <= n)


def refined_blocks(nested: list[Blocks], n: Tensor, scale: Tensor) -> Blocks:
    """Return each row's blocks at its `scale`, split where they stand out. Many are empty."""
    nested, n = nested[: _FINEST + 1], n[:, None]
    filled = [count * MIN_BLOCK_SIZE <= n for count in BLOCK_COUNTS[: len(nested)]]
    outstanding = [torch.zeros_like(nested[0].count, dtype=torch.bool)]
    for j in range(1, len(nested)):
        outstanding.append(stands_out(*_deviation(nested[j], nested[j - 1]), j) & filled[j])
    sums = torch.stack(nested[0])
    for j, split in enumerate(to_split(outstanding)):
        split = (split | (j < scale[:, None])) & filled[j + 1]
        parts = torch.stack(nested[j + 1]).unflatten(2, (-1, 4))
        sums = parts.where(split[..., None], pad(sums[..., None], (0, 3))).flatten(2)
    return Blocks(*sums)


def _deviation(parts: Blocks, whole: Blocks) -> tuple[Tensor, Tensor]:
    """Return each part's Σ r less its share of the whole's, and the variance of that."""
    count, r, r2 = (x.unflatten(1, (-1, 4)) for x in parts[:3])
    share = count / whole.count.clamp(min=1)[..., None]
    deviation = r - share * whole.r[..., None]
    variance = (1 - share) ** 2 * r2 + share**2 * (whole.r2[..., None] - r2)
    return deviation.flatten(1), variance.flatten(1)
