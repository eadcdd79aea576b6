"""Compute the components of the adaptive test, and combine them into one approximate p-value."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._state.chunks import AFTER, BEFORE, add_to_blocks, at, chunk_bounds, dot, zeros
from .._state.tally import RunningSum, Tally, Window
from .null import exact_cumulants, log_pearson_tail, neighbour_terms, within_tie_terms
from .rank_ece import between_ties, neighbour_products, within_ties

# Compute rankECE's formula and its null cumulants on blocks of 1, 8, 64, ... consecutive ranks.
#
# Each scale is a quadratic form Σ_{i<j} a_ij r_i r_j, with a = 2/m inside a block of m samples and
# 1/(m m') between neighbouring blocks. Given the predictions z, with v = z(1 - z) and κ = v(1 -
# 2z), calibration gives it mean 0, variance Σ a_ij² v_i v_j and third cumulant
#
#     Σ a_ij³ κ_i κ_j + 6 Σ_{i<j<k} a_ij a_jk a_ik v_i v_j v_k,
#
# whose first sum ("jumps") comes from single rare pairs and whose second from the chi-square shape.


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
    variance, third, jumps = exact_cumulants(tally)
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

    # The sums are over a block's ordered pairs and triples of distinct samples, using κ² = v² -
    # 4v³.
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


LINEAR = 2  # The two linear components, bias and temperature, come before the scales of rankECE.
# rankECE gets half of the error rate. Bias, temperature and the set of coarser scales get 1/6 each.
_FINEST, _OTHER = 1 / 2, 1 / 6
# Beyond float32's last step below 1, a prediction says more about rounding than about the model.
_LOGIT_FLOOR = 2.0**-24


class Components(NamedTuple):
    """Hold each component's statistic, its cumulants under calibration, and its Simes weight.

    Each field has shape (rows, components), or broadcasts to (rows, draws, components).
    """

    statistic: Tensor
    variance: Tensor
    third: Tensor
    jumps: Tensor  # the part of the third cumulant that comes from single rare labels or pairs
    weight: Tensor


def temperature_score(z: Tensor) -> Tensor:
    """Return logit z, the residual's weight in the score test for a wrong temperature."""
    return torch.logit(z, eps=_LOGIT_FLOOR)


def linear_terms(window: Window) -> Tensor:
    """Return Σ w r, its variance and its third cumulant, for w = 1 and logit z, as (3, 2, rows)."""
    r, v, kappa = at(window.residual_sum), at(window.variance_sum), at(window.skew_sum)
    w = temperature_score(at(window.value))
    w2 = w.square()
    sums = r.sum(1), dot(w, r), v.sum(1), dot(w2, v), kappa.sum(1), dot(w2.mul_(w), kappa)
    return torch.stack(sums).view(3, LINEAR, -1)


COMPONENT_REPEATED_TERMS = within_ties, within_tie_terms
COMPONENT_TERMS = linear_terms, between_ties, neighbour_terms, CoarserScales


def components(tally: Tally) -> Components:
    tally.repeated.prepare(*COMPONENT_REPEATED_TERMS)
    tally.prepare(*COMPONENT_TERMS)
    linear = tally.total(linear_terms).transpose(1, 2)
    # All of a linear statistic's third cumulant comes from jumps.
    statistic, variance, third, jumps = torch.cat(
        [torch.cat([linear, linear[2:]]), scale_cumulants(tally)], 2
    )
    weight = torch.full_like(statistic, _OTHER)
    weight[:, LINEAR] = _FINEST
    for index, size in enumerate(block_sizes(tally.max_n)[1:], start=LINEAR + 1):
        weight[:, index] *= tally.n > size
    coarse = weight[:, LINEAR + 1 :]
    coarse /= coarse.count_nonzero(1).clamp(min=1)[:, None]
    return Components(statistic, variance, third, jumps, weight / weight.sum(1, keepdim=True))


def approximate(c: Components) -> Tensor:
    """Return the log p-value that weighted Simes gives for the components' Pearson III tails."""
    return simes(_log_tails(c), c.weight)


def _log_tails(c: Components) -> Tensor:
    two_sided = torch.arange(c.weight.shape[-1], device=c.weight.device) < LINEAR
    side = 1 - 2 * (two_sided & (c.statistic < 0)).double()
    # Sums of rare events move in steps of about jumps / variance. Without a continuity correction
    # of half a step, the smooth tail would be up to five times too small.
    half_step = (c.jumps / c.variance).nan_to_num(0, 0, 0).abs() / 2
    log_p = log_pearson_tail(side * c.statistic - half_step, c.variance, side * c.third)
    return (log_p + math.log(2) * two_sided.double()).where(c.weight > 0, torch.inf)


def harmless_range(c: Components, log_p: Tensor) -> tuple[Tensor, Tensor]:
    """Return each component's range of statistics in which its log tail stays above `log_p`.

    Simes' p-value is at least the smallest tail, so a draw with all its statistics in their ranges
    has a log p-value above `log_p`, and its tails need not be computed.
    """
    # The ends are sought from 1/4 to 64 standard deviations on either side of 0.
    deviations = 2 ** (torch.arange(-8, 25, dtype=log_p.dtype, device=log_p.device) / 4)
    tried = torch.cat([-deviations, deviations])[:, None, None] * c.variance.sqrt()
    harmless = tried.where(_log_tails(c._replace(statistic=tried)) > log_p[:, None], 0)
    return harmless.amin(0), harmless.amax(0)


def simes(log_p: Tensor, weight: Tensor) -> Tensor:
    """Return the log of Simes' weighted p-value: min over i of p_i / (weight of all p ≤ p_i)."""
    log_p, order = log_p.sort(-1)
    covered = weight.expand_as(log_p).gather(-1, order).cumsum(-1)
    return (log_p - covered.log()).amin(-1).clamp(max=0)
