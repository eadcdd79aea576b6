"""Merge a grid's cells into blocks."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..._tally.folds import Folds
from ..estimates.cells import COUNTS, NUDGE, Cutter, block_of

# What few folds reach has a tail that none of them shows. So has a block that weighs little more
# than one heavy unit, if that unit happens to be absent.
_LEAST_FOLDS, _LEAST_HEAVY = 20, 50


def membership(block: Tensor) -> Tensor:
    """The 0/1 matrix (cells, blocks) of rising block numbers, without empty blocks."""
    present: Tensor = block.unique_consecutive()
    return (block[:, None] == present).double()


def scales(folds: Folds) -> Iterator[Tensor]:
    """The multiscale estimate's blocks, from 2 on, but none that is not spread over many folds."""
    weight, z = folds.weight.sum(0), folds.value
    step = Cutter(folds.variance.sum()[None], weight.sum()[None]).steps(weight, z * (1 - z))[0]
    reach = folds.weight.count_nonzero(0).double()
    heavy = (weight**2 / reach).sum()  # what one fold typically puts into a cell
    room = torch.minimum(reach / _LEAST_FOLDS, weight / heavy / _LEAST_HEAVY)
    before = 0
    for count in COUNTS[:-1]:
        size = torch.minimum(count * step, room)  # of each cell, in blocks
        position = (size.cumsum(0) - size / 2) / size.sum()
        blocks = membership(block_of(position + NUDGE, (size.sum() + NUDGE).floor().clamp(min=1)))
        if blocks.shape[1] > before:
            yield blocks
        before = max(before, blocks.shape[1])


def effective_number(sizes: Tensor) -> Tensor:
    """(Σ x)² / Σ x² over the first dimension: the number of equal terms that would vary as much."""
    return sizes.sum(0) ** 2 / (sizes**2).sum(0)
