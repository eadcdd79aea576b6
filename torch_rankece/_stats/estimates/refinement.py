"""Refine the blocks only where the error seems to be narrow, for the interval's upper end.

Pooling hides most of an error that is narrower than a block, and finer blocks everywhere would add
their noise everywhere. So a block is split in four only if it stands out from the coarser block
that it is part of, or if one of its own parts does.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .blocks import BLOCK_COUNTS, MIN_BLOCK_SIZE, Blocks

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
