"""Estimate the difference between two models' errors on the same samples.

On one scale T = Σ g_i r_i / n, where g_i = Σ_k a_ik r_k / 2 is the local mean of the other
residuals. Sample i adds ψ_i = 2 g_i r_i - g_i² to it, to first order, and pairing cancels what the
two share.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._budgets import chunk_size
from .._inputs.batch import BinaryProblems
from .._state.chunks import chunk_bounds, dot
from .._state.tally import Tally
from .blocks import BLOCK_COUNTS, MIN_BLOCK_SIZE, BlockPositions, block_of
from .multiscale_ece import ScaleEstimates, lepski_scale, scale_estimates
from .robust import SMALL, cell_steps, memberships_by_scale, moments, most_blocks

COARSEST = 2  # 32 blocks


def difference_across_samples(
    tallies: tuple[Tally, Tally], samples: tuple[BinaryProblems, BinaryProblems]
) -> tuple[Tensor, Tensor]:
    """Return T_a - T_b for each row, and each sample's share of its deviation from the mean."""
    # Both models get the same fine scale, so that pooling does not hide more of one's error.
    chosen = (lepski_scale(scale_estimates(tally)) for tally in tallies)
    scale = torch.maximum(*chosen).clamp(min=COARSEST)
    count, n = (BLOCK_COUNTS[0] * 4**scale)[:, None], tallies[0].n[:, None]
    on_ranks = (count > BLOCK_COUNTS[-1]) | (count * MIN_BLOCK_SIZE > n)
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
    running = BlockPositions.of(tally)
    positions = tally.n.new_empty(tally.value.shape)
    for span in _spans(positions):
        z = tally.value[span].double()
        positions[span] = running.positions(tally.count[span].double(), z * (1 - z))
    return positions


def _block_of_ties(position: Tensor, count: Tensor, on_ranks: Tensor) -> Tensor:
    """Return each tie's block number, counting only the blocks that are not empty."""
    starts = torch.zeros_like(position, dtype=torch.bool)
    for span in _spans(starts[:, 1:]):
        left, right = (block_of(x[span], count) for x in (position[:, :-1], position[:, 1:]))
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


# Estimate the difference between two models' errors, where only whole units are independent.
#
# Both models' samples are cut at the same ranks into cells, which merge into blocks as in the
# robust report, and each T is that of `estimate`. A bucket's influence is the change in T when it
# is left out, as in a jackknife.


_CELLS = 256


class CellSums(NamedTuple):
    """One model's sums over buckets and cells. The weights w add up to 1."""

    weight: Tensor  # Σ w, (buckets, cells)
    residual: Tensor  # Σ w r, (buckets, cells)
    variance: Tensor  # Σ w v, (cells,)


def cell_sums(
    tallies: tuple[Tally, Tally], samples: tuple[BinaryProblems, BinaryProblems], bucket: Tensor
) -> list[CellSums]:
    """Return each model's sums for one binary problem, given each sample's bucket."""
    weight, found = _weights(samples[0]), []
    buckets = int(bucket.max()) + 1 if len(bucket) else 1
    for tally, data, position in zip(tallies, samples, shared_positions(*tallies), strict=True):
        cell = block_of_samples(tally, block_of(position, _CELLS), data)[0]
        sums, variance = weight.new_zeros(2, buckets * _CELLS), weight.new_zeros(_CELLS)
        for start, stop in chunk_bounds(1, len(bucket), bucket.device):
            span = slice(start, stop)
            w, place = weight[span], bucket[span] * _CELLS + cell[span]
            z = data.z[0, span].double().where(w > 0, 0)  # An ignored prediction may be NaN.
            sums[0].scatter_add_(0, place, w)
            sums[1].scatter_add_(0, place, w * (data.y[0, span].double() - z))
            variance.scatter_add_(0, cell[span], w * z * (1 - z))
        found.append(CellSums(sums[0].view(buckets, -1), sums[1].view(buckets, -1), variance))
    return found


def _weights(samples: BinaryProblems) -> Tensor:
    weight = (torch.ones_like(samples.y) if samples.weight is None else samples.weight).double()
    if samples.ignored is not None:
        weight = weight.masked_fill(samples.ignored, 0)
    if weight.numel():
        weight = weight / weight.amax()  # This keeps the sum from overflowing.
    return (weight[0] / weight.sum()).nan_to_num(0)


def difference_across_units(a: CellSums, b: CellSums) -> tuple[Tensor, Tensor]:
    """Return T_a - T_b, and the buckets' influences on it, whose squares add up to its variance."""
    scales = _shared_scales(a, b)
    scale = max(_lepski_scale(a, scales), _lepski_scale(b, scales))
    (t_a, without_a), (t_b, without_b) = (_jackknife(*_pooled(x, scales[scale])) for x in (a, b))
    used = (a.weight.sum(1) > 0).double()
    change, buckets = (without_a - t_a - (without_b - t_b)) * used, used.sum()
    mean = change.sum() / buckets
    # A block's mean is a ratio, which is biased where the weights depend on the labels.
    bias = (buckets - 1) * mean
    return t_a - t_b - bias, (mean - change) * used * ((buckets - 1) / buckets).sqrt()


def degrees_of_freedom(influence: Tensor) -> Tensor:
    """Return each row's degrees of freedom, which fall if a few buckets dominate or are skewed.

    With the influences scaled to length 1, the inverse is Σ x⁴ + (Σ x³)². The second term widens
    Student's interval by about what Edgeworth's expansion asks for.
    """
    x = influence / influence.norm(dim=1, keepdim=True)
    freedom: Tensor = 1 / ((x**4).sum(1) + (x**3).sum(1) ** 2)
    return freedom.nan_to_num(1).clamp(min=1)


def _shared_scales(a: CellSums, b: CellSums) -> list[Tensor]:
    """Return both models' blocks, on fine scales only, lest pooling hide more of one's error."""
    weight, variance = (a.weight + b.weight) / 2, (a.variance + b.variance) / 2
    used = weight.sum(0).nonzero()[:, 0]
    step = cell_steps(weight.sum(0)[used], variance[used])
    most = most_blocks(weight[:, used], *SMALL)
    return [
        blocks.new_zeros(_CELLS, blocks.shape[1]).index_copy_(0, used, blocks)
        for blocks in memberships_by_scale(step, most, BLOCK_COUNTS[COARSEST:-1])
    ]


def _pooled(sums: CellSums, blocks: Tensor) -> tuple[Tensor, Tensor]:
    """Return Σ w and Σ w r of each bucket in each block that is not empty for this model."""
    blocks = blocks[:, sums.weight.sum(0) @ blocks > 0]
    return sums.weight @ blocks, sums.residual @ blocks


def _lepski_scale(sums: CellSums, scales: list[Tensor]) -> int:
    if len(scales) == 1:
        return 0
    t, v, c, _ = torch.stack([moments(*_pooled(sums, x)) for x in scales], dim=1)[:, None]
    first = t.new_zeros(1, dtype=torch.int64)
    scale = lepski_scale(ScaleEstimates(t, v, c, first))
    return min(int(scale), len(scales) - 1)


def _jackknife(w: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
    """Return T, and T without each bucket in turn."""

    def estimate(weight: Tensor, w2: Tensor, residual: Tensor, s2: Tensor) -> Tensor:
        pairs = weight**2 - w2
        square = ((residual**2 - s2) / pairs).where(pairs > 1e-9 * w.sum(0) ** 2, 0)
        return (weight * square).sum(-1) / weight.sum(-1)

    terms = w, w**2, s, s**2
    return estimate(*(x.sum(0) for x in terms)), estimate(*(x.sum(0) - x for x in terms))
