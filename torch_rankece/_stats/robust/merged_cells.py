"""Merge a grid's cells into blocks."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..._tally.fold_sums import FoldSums
from ..estimates.blocks import BLOCK_COUNTS, CUT_OFFSET, BlockPositions, block_of

# The bootstrap only sees the skew of a block's sum if many folds contribute to it, and if no single
# unit could make up much of its weight. So a block needs this many folds, and this many times the
# weight that one unit typically puts into a cell.
_MIN_FOLDS, _MIN_UNIT_WEIGHTS = 20, 50


def membership(block: Tensor) -> Tensor:
    """The 0/1 matrix (cells, blocks) of rising block numbers, without empty blocks."""
    present: Tensor = block.unique_consecutive()
    return (block[:, None] == present).double()


def block_memberships(folds: FoldSums) -> Iterator[Tensor]:
    """The multiscale estimate's blocks, from 2 on, but none that is not spread over many folds."""
    weight, z = folds.weight.sum(0), folds.value
    step = BlockPositions(folds.variance.sum()[None], weight.sum()[None]).steps(
        weight, z * (1 - z)
    )[0]
    folds_per_cell = folds.weight.count_nonzero(0).double()
    unit_weight = (weight**2 / folds_per_cell).sum()  # what one fold typically puts into a cell
    max_blocks = torch.minimum(
        folds_per_cell / _MIN_FOLDS, weight / unit_weight / _MIN_UNIT_WEIGHTS
    )
    before = 0
    for count in BLOCK_COUNTS[:-1]:
        size = torch.minimum(count * step, max_blocks)  # of each cell, in blocks
        position = (size.cumsum(0) - size / 2) / size.sum()
        blocks = membership(
            block_of(position + CUT_OFFSET, (size.sum() + CUT_OFFSET).floor().clamp(min=1))
        )
        if blocks.shape[1] > before:
            yield blocks
        before = max(before, blocks.shape[1])


def effective_number(sizes: Tensor) -> Tensor:
    """(Σ x)² / Σ x² over the first dimension: the number of equal terms that would vary as much."""
    return sizes.sum(0) ** 2 / (sizes**2).sum(0)
