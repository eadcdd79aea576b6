"""Compute rankECE's formula and its null cumulants on blocks of 1, 8, 64, ... consecutive ranks.

Each scale is a quadratic form Σ_{i<j} a_ij r_i r_j, with a = 2/m inside a block of m samples and
1/(m m') between neighbouring blocks. Given the predictions z, with v = z(1 - z) and κ = v(1 - 2z),
calibration gives it mean 0, variance Σ a_ij² v_i v_j and third cumulant

    Σ a_ij³ κ_i κ_j + 6 Σ_{i<j<k} a_ij a_jk a_ik v_i v_j v_k,

whose first sum ("jumps") comes from single rare pairs and whose second from the chi-square shape.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._tally.chunks import AFTER, BEFORE, add_to_blocks, at, chunk_bounds, dot, zeros
from ..._tally.tally import RunningSum, Tally
from ..._tally.window import Window
from .. import null
from ..estimates.rank_ece import neighbour_products

RATIO = 8  # The ratio of block sizes must be a power of 2, since `_Merger` takes it as a bit mask.


class RankBlocks(NamedTuple):
    """Hold, for each block of a window, the sums of 1, r, r², v, v², v³ and κ over its samples."""

    count: Tensor  # type: ignore[assignment]
    r: Tensor
    r2: Tensor
    v: Tensor
    v2: Tensor
    v3: Tensor
    kappa: Tensor

    @classmethod
    def of(cls, window: Window) -> "RankBlocks":
        v2 = window.variance_sum * window.variance
        residuals = window.residual_sum, window.residual_squares
        return cls(
            window.count, *residuals, window.variance_sum, v2, v2 * window.variance, window.skew_sum
        )


def block_sizes(n: int) -> list[int]:
    """Return 1 and each size 8, 64, ... that cuts `n` samples into more than one block."""
    sizes = [1]
    while sizes[-1] * RATIO < n:
        sizes.append(sizes[-1] * RATIO)
    return sizes


def scale_cumulants(tally: Tally) -> Tensor:
    """Return each scale's statistic, variance, third cumulant and jumps, as (4, rows, scales)."""
    variance, third, jumps = null.exact(tally)
    finest = torch.stack([neighbour_products(tally), variance, third + jumps, jumps])
    return torch.cat([finest[:, :, None], tally.total(CoarserScales)], dim=2)


class CoarserScales(RunningSum):
    """Compute the statistic and cumulants for blocks of 8, 64, ..., merging each from the last."""

    def __init__(self, tally: Tally) -> None:
        self._n, self._max_n = tally.n, tally.max_n
        self._blocks = _Merger(tally.n, tally.max_n, tally.value.shape[1], RATIO)

    def add(self, window: Window) -> None:
        self._blocks.add(window.integer_count, RankBlocks.of(window))

    def result(self) -> Tensor:
        sizes = block_sizes(self._max_n)[1:]
        found = self._n.new_zeros(4, len(self._n), len(sizes))
        for index, size in enumerate(sizes):
            coarser = _Merger(self._n, self._max_n, self._blocks.width, size * RATIO)
            for blocks in self._blocks.windows():
                found[:, :, index] += _moments(RankBlocks(*blocks))
                if size < sizes[-1]:
                    coarser.add(blocks[0].long(), blocks)
            self._blocks = coarser
        return found


def _moments(b: RankBlocks) -> Tensor:
    inverse = b.count.clamp(min=1).reciprocal_()
    inverse2 = inverse.square()
    inverse3 = inverse2 * inverse
    mean = b.r * inverse
    statistic = dot(at(b.r.square().sub_(b.r2)), at(inverse)) + dot(at(mean), at(mean, 1))

    # These sum over a block's ordered pairs and triples of distinct samples, using κ² = v² - 4v³.
    v_pairs = b.v.square().sub_(b.v2)
    v_triples = v_pairs.sub(b.v2, alpha=2).mul_(b.v).add_(b.v3, alpha=2)
    kappa_pairs = b.kappa.square().sub_(b.v2.sub(b.v3, alpha=4))
    v, kappa, pairs = b.v * inverse2, b.kappa * inverse3, v_pairs * inverse3

    variance = 2 * dot(at(v_pairs), at(inverse2)) + dot(at(v), at(v, 1))
    jumps = 4 * dot(at(kappa_pairs), at(inverse3)) + dot(at(kappa), at(kappa, 1))
    straddling = dot(at(pairs), at(v, 1)) + dot(at(v), at(pairs, 1))
    third = jumps + 8 * dot(at(v_triples), at(inverse3)) + 6 * straddling
    return torch.stack([statistic, variance, third, jumps])


class _Merger:
    """Merge the finer blocks that start in the same stretch of `size` ranks, splitting no tie."""

    def __init__(self, n: Tensor, max_n: int, parts: int, size: int) -> None:
        self._size, self.width = size, min(parts, max_n // size + 1)
        shape = len(RankBlocks._fields), len(n), BEFORE + self.width + AFTER
        self._sums = zeros(shape, n.dtype, n.device)
        self._rank, self._index = n.new_zeros(2, len(n), 1, dtype=torch.int64)

    def add(self, count: Tensor, blocks: RankBlocks | Tensor) -> None:
        """Merge in the next window of finer blocks, whose sizes `count` gives as integers."""
        before = at(count, -1)
        first_rank = before.cumsum(1, dtype=count.dtype).add_(self._rank.to(count.dtype))
        self._rank = first_rank[:, -1:].clone()
        # A block is the first in its stretch if the previous block starts before that stretch.
        is_first = (before - first_rank.bitwise_and_(self._size - 1)).clamp_(0, 1)
        index = is_first.cumsum(1).add_(self._index)
        self._index = index[:, -1:].clone()
        add_to_blocks(at(self._sums), index, blocks)

    def windows(self) -> Iterator[Tensor]:
        """Yield the merged blocks a window at a time, as the stacked fields of `RankBlocks`."""
        for start, stop in chunk_bounds(len(self._rank), self.width, self._sums.device):
            yield self._sums[..., start : BEFORE + stop + AFTER]
