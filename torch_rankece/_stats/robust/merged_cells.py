"""Merge a grid's cells into blocks."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..._tally.fold_sums import FoldSums
from ..estimates.blocks import BLOCK_COUNTS, CUT_OFFSET, BlockPositions, block_of
from ..estimates.refinement import stands_out, to_split

# The bootstrap only sees the skew of a block's sum if many folds contribute to it, and if no single
# unit could make up much of its weight. So a block needs this many folds, and this many times the
# weight that one unit typically puts into a cell.
LARGE = 20, 50
# An interval must also see the few dozen samples in which a rare label has its error.
SMALL = 10, 20
_FINEST = 3  # 128 blocks, as the grid has too few cells for more


def membership(block: Tensor) -> Tensor:
    """Turn the cells' rising block numbers into a 0/1 matrix (cells, blocks), with none empty."""
    present: Tensor = block.unique_consecutive()
    return (block[:, None] == present).double()


def block_memberships(folds: FoldSums) -> Iterator[Tensor]:
    """Yield the memberships of the multiscale estimate's blocks, each spread over many folds."""
    step = steps(folds.weight.sum(0), folds.variance)
    return scales(step, most_blocks(folds.weight, *LARGE), BLOCK_COUNTS[:-1])


def scales(step: Tensor, most: Tensor, counts: tuple[int, ...]) -> Iterator[Tensor]:
    """Yield a membership of at most each count of blocks, unless it is no finer than the last."""
    before = 0
    for count in counts:
        blocks = _merged(torch.minimum(count * step, most))
        if blocks.shape[1] > before:
            yield blocks
        before = max(before, blocks.shape[1])


def refined_membership(folds: FoldSums, scale: Tensor) -> Tensor:
    """Return the membership of blocks at `scale`, split where they stand out (see `refinement`)."""
    step = steps(folds.weight.sum(0), folds.variance)
    finest = block_of(step.cumsum(0) - step / 2 + CUT_OFFSET, BLOCK_COUNTS[_FINEST])
    count = torch.full_like(step, BLOCK_COUNTS[0]) * 4**scale
    for j, split in enumerate(to_split(_outstanding(folds, finest))):
        count = count.clamp(min=BLOCK_COUNTS[j + 1] * split[0, finest // 4 ** (_FINEST - j)])
    return _merged(torch.minimum(count * step, most_blocks(folds.weight, *SMALL)))


def _outstanding(folds: FoldSums, finest: Tensor) -> list[Tensor]:
    """Flag, on each scale, the blocks whose Σ w r is far from their share of the coarser one's."""
    weight = folds.weight.new_zeros(BLOCK_COUNTS[_FINEST])
    weight.index_add_(0, finest, folds.weight.sum(0))
    residual = weight.new_zeros(len(folds.weight), len(weight))
    residual.scatter_add_(1, finest.expand_as(folds.residual), folds.residual)
    residual, found = residual.T.contiguous(), []
    for scale in range(_FINEST, 0, -1):
        w, s = weight.unflatten(0, (-1, 4)), residual.unflatten(0, (-1, 4))
        weight, residual = w.sum(1), s.sum(1)
        share = (w / weight[:, None]).nan_to_num(0)
        deviation = (s - share[..., None] * residual[:, None]).flatten(0, 1)
        found.append(stands_out(deviation.sum(1), (deviation**2).sum(1), scale)[None])
    return [torch.zeros_like(weight[None], dtype=torch.bool), *reversed(found)]


def steps(weight: Tensor, variance: Tensor) -> Tensor:
    """Return each cell's share of the axis along which blocks are cut, from its Σ w and Σ w v."""
    positions = BlockPositions(variance.sum()[None], weight.sum()[None])
    return positions.steps(weight, variance / weight)[0]


def most_blocks(weight: Tensor, least_folds: int, least_unit_weights: int) -> Tensor:
    """Return how many blocks each cell can fill, from Σ w of shape (folds, cells)."""
    total, folds_per_cell = weight.sum(0), weight.count_nonzero(0).double()
    unit_weight = (total**2 / folds_per_cell).sum()  # A fold typically puts this into a cell.
    return torch.minimum(folds_per_cell / least_folds, total / unit_weight / least_unit_weights)


def _merged(size: Tensor) -> Tensor:
    """Merge cells into blocks, given each cell's size in blocks, and return the membership."""
    position = (size.cumsum(0) - size / 2) / size.sum()
    count = (size.sum() + CUT_OFFSET).floor().clamp(min=1)
    return membership(block_of(position + CUT_OFFSET, count))


def effective_number(sizes: Tensor) -> Tensor:
    """Return (Σ x)² / Σ x² over the first dimension: how many equal terms would vary as much."""
    return sizes.sum(0) ** 2 / (sizes**2).sum(0)
