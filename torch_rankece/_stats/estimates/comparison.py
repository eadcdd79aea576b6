"""Estimate the difference between two models' errors on the same samples.

On one scale T = Σ g_i r_i / n, where g_i = Σ_k a_ik r_k / 2 is the local mean of the other
residuals. Sample i adds ψ_i = 2 g_i r_i - g_i² to it, to first order, and pairing cancels what the
two share.
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._budgets import chunk_size
from ..._inputs.batch.problems import BinaryProblems
from ..._tally.chunks import chunk_bounds, dot
from ..._tally.tally import Tally
from . import blocks, multiscale

COARSEST = 2  # 32 blocks


def difference(
    tallies: tuple[Tally, Tally], samples: tuple[BinaryProblems, BinaryProblems]
) -> tuple[Tensor, Tensor]:
    """Return T_a - T_b for each row, and each sample's share of its deviation from the mean."""
    # Both models get the same fine scale, so that pooling does not hide more of one's error.
    chosen = (multiscale.lepski_scale(multiscale.scale_estimates(tally)) for tally in tallies)
    scale = torch.maximum(*chosen).clamp(min=COARSEST)
    count, n = (blocks.BLOCK_COUNTS[0] * 4**scale)[:, None], tallies[0].n[:, None]
    on_ranks = (count > blocks.BLOCK_COUNTS[-1]) | (count * blocks.MIN_BLOCK_SIZE > n)
    estimates, influences = [], []
    for tally, data, position in zip(tallies, samples, shared_positions(*tallies), strict=True):
        block = block_of_samples(tally, _block_of_ties(position, count, on_ranks), data)
        estimate, influence = _influence(tally.n, block, data)
        estimates.append(estimate)
        influences.append(influence)
    return estimates[0] - estimates[1], influences[0].sub_(influences[1])


def shared_positions(a: Tally, b: Tally) -> Iterator[Tensor]:
    """Yield each model's tie positions, averaged with the other model's at the same rank.

    So both are cut at the same ranks, and if they rank alike their noise cancels.
    """
    tallies = a, b
    positions = [_positions(tally) for tally in tallies]
    ends = [tally.count.cumsum(1, dtype=tally.count.dtype) for tally in tallies]
    for own, other in (0, 1), (1, 0):
        mean = torch.empty_like(positions[own])
        for span in _spans(mean):
            middle = ends[own][span] - (tallies[own].count[span] + 1) // 2
            same_rank = torch.searchsorted(ends[other], middle, right=True)
            theirs = positions[other].gather(1, same_rank.clamp_(max=ends[other].shape[1] - 1))
            mean[span] = (positions[own][span] + theirs) / 2
        yield mean


def _positions(tally: Tally) -> Tensor:
    running = blocks.BlockPositions.of(tally)
    positions = tally.n.new_empty(tally.value.shape)
    for span in _spans(positions):
        z = tally.value[span].double()
        positions[span] = running.positions(tally.count[span].double(), z * (1 - z))
    return positions


def _block_of_ties(position: Tensor, count: Tensor, on_ranks: Tensor) -> Tensor:
    """Return each tie's block number, counting only the blocks that are not empty."""
    starts = torch.zeros_like(position, dtype=torch.bool)
    for span in _spans(starts[:, 1:]):
        left, right = (blocks.block_of(x[span], count) for x in (position[:, :-1], position[:, 1:]))
        starts[:, 1:][span] = (right > left) | on_ranks
    return starts.cumsum(1)


def block_of_samples(tally: Tally, block_of_tie: Tensor, samples: BinaryProblems) -> Tensor:
    """Return each sample's block, by a search among the blocks' largest predictions."""
    z = samples.z if samples.ignored is None else samples.z.masked_fill(samples.ignored, 0)
    numbers = torch.arange(int(block_of_tie.max()) + 1, device=z.device).repeat(len(z), 1)
    last = torch.searchsorted(block_of_tie, numbers, right=True) - 1
    edges = tally.value.gather(1, last.clamp(min=0)).where(last >= 0, -1)
    if edges.shape[1] <= chunk_size(z.device):
        return torch.searchsorted(edges, z.contiguous())
    # A search in random order would miss the cache at almost every step.
    z, order = z.contiguous().sort()
    return torch.empty_like(order).scatter_(1, order, torch.searchsorted(edges, z))


def _influence(n: Tensor, block: Tensor, samples: BinaryProblems) -> tuple[Tensor, Tensor]:
    """Return T, and each sample's (ψ - mean ψ) / n."""
    kept = torch.ones_like(samples.y) if samples.ignored is None else ~samples.ignored
    r = n.new_empty(block.shape)
    m, total = n.new_zeros(2, len(n), int(block.max()) + 1 if block.numel() else 1)
    for span in _spans(r):
        r[span] = (samples.y[span].double() - samples.z[span]).where(kept[span], 0)
        m.scatter_add_(1, block[span], kept[span].double().expand_as(r[span]))
        total.scatter_add_(1, block[span], r[span])
    mean = pad(total / m.clamp_(min=1), (1, 1))
    pooled = total + (mean[:, :-2] + mean[:, 2:]) / 2

    estimate, psi = torch.zeros_like(n), torch.empty_like(r)
    for span in _spans(r):
        g = (pooled.gather(1, block[span]) - r[span]) / m.gather(1, block[span])
        estimate += dot(g, r[span])
        psi[span] = (2 * g * r[span] - g**2) * kept[span]
    size = n[:, None].clamp(min=1)
    return estimate / n, psi.sub_(psi.sum(1, keepdim=True) / size).div_(size).masked_fill_(~kept, 0)


def _spans(x: Tensor) -> Iterator[tuple[slice, slice]]:
    """Yield indices that select the columns of `x`, a chunk at a time."""
    return ((slice(None), slice(*span)) for span in chunk_bounds(len(x), x.shape[1], x.device))
