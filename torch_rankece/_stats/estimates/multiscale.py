"""The multiscale estimate: rankECE's formula on the coarsest blocks that hide nothing detectable.

The scales run from 2 blocks to rankECE itself. Scale j estimates the true error θ by
T_j = Σ_{i<k} a_ik r_i r_k / n, with a = 2/m inside a block of m samples and 1/(m m') between
neighbouring blocks. Its variance is about V_j + c_j θ, with

    V_j = Σ a_ik² r_i² r_k² / n²,    c_j = (4 E[r²] - 3 E[μ²] - θ) / n,

where μ = E[r | z], and E weighs each block by its share of θ.
"""

from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from ..._tally.chunks import dot
from ..._tally.tally import Tally
from . import blocks
from .blocks import Blocks
from .intervals import distance_below, neighbouring_squares, pair_variance, tied_squares
from .rank_ece import between_ties, rank_ece, within_ties
from .scores import score_terms

# A rare class that the model can pick out has its error in its top few ranks. It is also one of
# many in an average, where noise cancels and bias does not. So each of these values of E[z²] /
# E[z]² that a row passes makes its coarsest scale one finer.
_CONCENTRATIONS = (4.0, 16.0)
# λ², as a constant plus so much for each scale. The interval's upper end heeds weaker evidence.
_THRESHOLD, _UPPER_THRESHOLD = (6.0, 3.2), (1.0, 1.0)


class ScaleEstimates(NamedTuple):
    """T, V and c, each of shape (rows, scales), and each row's coarsest scale."""

    estimate: Tensor
    variance: Tensor
    slope: Tensor
    first: Tensor


class Estimate(NamedTuple):
    """None of them is raised to 0 yet, since that comes after averaging over classes."""

    value: Tensor
    low: Tensor
    high: Tensor


def scale_estimates(tally: Tally) -> ScaleEstimates:
    n = tally.n
    v, z = tally.total(blocks.variance_and_mean)
    first = coarsest(v, z, n)
    tally.repeated.prepare(within_ties, tied_squares)
    tally.prepare(blocks.FinestBlocks, between_ties, neighbouring_squares, score_terms)
    on_ranks = torch.stack([rank_ece(tally), torch.add(*pair_variance(tally)) / n**2, 0 * n])
    found = []
    for index, sums in enumerate(blocks.nested_blocks(tally)):
        moments = _moments(sums, n)
        filled = (blocks.BLOCK_COUNTS[index] * blocks.MIN_BLOCK_SIZE <= n) | (index <= first)
        on_ranks[2] = moments[2].where(filled, on_ranks[2])  # c, from the row's finest blocks
        found.append(moments.where(filled, on_ranks))  # a row too short for it repeats rankECE
    estimate, variance, slope = torch.stack([*found, on_ranks], dim=2)
    return ScaleEstimates(estimate, variance, slope, first)


def coarsest(v: Tensor, z: Tensor, n: Tensor) -> Tensor:
    """The scale to start from, given Σ v and Σ z. Σ z² is their difference."""
    return torch.stack([n * (z - v) > limit * z**2 for limit in _CONCENTRATIONS]).sum(0)


def _moments(sums: Blocks, n: Tensor) -> Tensor:
    """T, V and c of one scale."""
    empty_last = (sums.count == 0).byte().argsort(dim=1, stable=True)
    count, r, r2, r4 = (x.gather(1, empty_last) for x in sums)
    m = count.clamp(min=1)
    mean, link = r / m, r2 / m**2
    estimate = ((r**2 - r2) / m).sum(1) + dot(mean[:, 1:], mean[:, :-1])
    variance = (2 * (r2**2 - r4) / m**2).sum(1) + dot(link[:, 1:], link[:, :-1])
    share = (r**2 + r2) / m  # of θ; the second term stands in where there is no signal
    square = ((r**2 - r2) / m**2).clamp(min=0)
    slope = (dot(share, 4 * r2 / m - 3 * square) / share.sum(1)).nan_to_num(0) - estimate / n
    return torch.stack([estimate / n, variance.clamp(min=0) / n**2, slope.clamp(min=0) / n])


def lepski_scale(s: ScaleEstimates, threshold: tuple[float, float] = _THRESHOLD) -> Tensor:
    """Each row's scale, by Lepski's rule.

    Scale j stands if T_k - T_j <= λ_k √max(V_k - V_j, V_k/5) for every finer k. The coarsest is
    taken if it stands. Otherwise the error has structure, of which the first scale that stands can
    still hide λ standard deviations, so the one after it is taken.
    """
    index = torch.arange(s.estimate.shape[1], device=s.first.device)
    t_j, t_k = s.estimate[:, :, None], s.estimate[:, None]
    v_j, v_k = s.variance[:, :, None], s.variance[:, None]
    steps = (index - s.first[:, None]).double()
    lambda2 = (threshold[0] + threshold[1] * steps)[:, None]
    refuted = t_k - t_j > (lambda2 * torch.maximum(v_k - v_j, v_k / 5)).sqrt()
    stands = ~(refuted & (index > index[:, None])).any(2) & (steps >= 0)
    j = stands.byte().argmax(1)
    return j + (j > s.first)


def on_scale(values: Tensor, scale: Tensor) -> Tensor:
    """Each row's value at its scale, or at the finest."""
    return values.gather(1, scale.clamp(max=values.shape[1] - 1)[:, None])[:, 0]


def estimate(s: ScaleEstimates, variance_ratio: Tensor, quantile: float) -> Estimate:
    """The chosen scale's T, and the θ that are within `quantile` deviations of it.

    `variance_ratio` is Σ v / Σ r². With fewer unlikely labels than predicted, V and c
    are too small.
    """
    variance_ratio = variance_ratio.nan_to_num(1, 1).clamp(min=1)[:, None]
    t, c = s.estimate.clamp(min=0), s.slope * variance_ratio
    variance = s.variance * variance_ratio * variance_ratio + c * t
    # Above, solve |T - θ| = q √(V + cθ). Below, that would overlook the long upper tail of T.
    shift = quantile**2 * c / 2
    high = t + shift + (quantile**2 * variance + shift**2).sqrt()
    low = s.estimate - distance_below(variance.sqrt(), c, quantile)
    scale = lepski_scale(s)
    # Finer scales allow for what pooling hides. Even 8 blocks hide most of a narrow error.
    finer = scale + 1, torch.maximum(scale, s.first + 2), lepski_scale(s, _UPPER_THRESHOLD)
    high = torch.stack([on_scale(high, j) for j in (scale, *finer)]).amax(0)
    return Estimate(on_scale(s.estimate, scale), on_scale(low, scale), high)


def multiscale(tally: Tally, level: float) -> Estimate:
    found = scale_estimates(tally)
    variance_ratio = tally.total(blocks.variance_and_mean)[0] / tally.total(score_terms)[1]
    return estimate(found, variance_ratio, -NormalDist().inv_cdf((1 - level) / 2))
