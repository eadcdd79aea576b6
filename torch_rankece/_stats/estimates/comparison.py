"""The difference between two models' errors on the same samples.

On one scale T = Σ g_i r_i / n, where g_i = Σ_k a_ik r_k / 2 is the local mean of the other
residuals. Sample i adds ψ_i = 2 g_i r_i - g_i² to it, to first order, and pairing cancels what the
two share.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._inputs.problems import BinaryProblems
from ..._tally.chunks import dot
from ..._tally.tally import Tally
from . import blocks, multiscale

_COARSEST = 2  # 32 blocks


def difference(
    tallies: tuple[Tally, Tally], samples: tuple[BinaryProblems, BinaryProblems]
) -> tuple[Tensor, Tensor]:
    """T_a - T_b for each row, and each sample's share of its deviation from the mean."""
    # One scale for both, and a fine one, so that pooling does not hide more of one's error.
    chosen = (multiscale.lepski_scale(multiscale.scale_estimates(tally)) for tally in tallies)
    scale = torch.maximum(*chosen).clamp(min=_COARSEST)
    (t_a, psi_a), (t_b, psi_b) = (
        _influence(own, _blocks(own, other, scale), data)
        for own, other, data in zip(tallies, tallies[::-1], samples, strict=True)
    )
    return t_a - t_b, psi_a - psi_b


def _influence(
    tally: Tally, block_of_tie: Tensor, samples: BinaryProblems
) -> tuple[Tensor, Tensor]:
    kept = torch.ones_like(samples.y) if samples.ignored is None else ~samples.ignored
    z, n = samples.z.where(kept, 0).contiguous(), tally.n[:, None].clamp(min=1)
    r = (samples.y.double() - z) * kept
    tie = torch.searchsorted(tally.value, z).clamp(max=tally.value.shape[1] - 1)
    block = block_of_tie.gather(1, tie)

    empty = r.new_zeros(tally.value.shape)
    m = empty.scatter_add(1, block, kept.double().expand_as(r)).clamp(min=1)
    total = empty.scatter_add(1, block, r)
    mean = pad(total / m, (1, 1))
    pooled = total + (mean[:, :-2] + mean[:, 2:]) / 2
    g = (pooled.gather(1, block) - r) / m.gather(1, block)
    psi = (2 * g * r - g**2) * kept
    return dot(g, r) / tally.n, (psi - psi.sum(1, keepdim=True) / n) * kept / n


def _blocks(own: Tally, other: Tally, scale: Tensor) -> Tensor:
    """Each tie's block, counting only those that are not empty.

    Both models are cut at the same ranks, so that if they rank alike their noise cancels.
    """
    middle = own.count.cumsum(1) - (own.count + 1) // 2
    same_rank = torch.searchsorted(other.count.cumsum(1), middle, right=True)
    theirs = _positions(other).gather(1, same_rank.clamp(max=other.count.shape[1] - 1))
    count = (blocks.BLOCK_COUNTS[0] * 4**scale)[:, None]
    block = blocks.block_of((_positions(own) + theirs) / 2, count)
    on_ranks = (count > blocks.BLOCK_COUNTS[-1]) | (count * blocks.MIN_BLOCK_SIZE > own.n[:, None])
    return pad(((block.diff() > 0) | on_ranks).cumsum(1), (1, 0))


def _positions(tally: Tally) -> Tensor:
    ties = tally.as_window()
    return blocks.BlockPositions.of(tally).positions(ties.count, ties.variance)
