"""Estimate the difference between two models' errors, where only whole units are independent.

Both models' samples are cut at the same ranks into cells, which merge into blocks as in the robust
report, and each T is that of `estimate`. A fold's influence is the change in T when it is left out,
as in a jackknife.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._inputs.batch.problems import BinaryProblems
from ..._tally.chunks import chunk_bounds
from ..._tally.tally import Tally
from ..estimates import multiscale
from ..estimates.blocks import BLOCK_COUNTS, block_of
from ..estimates.comparison import COARSEST, block_of_samples, shared_positions
from . import merged_cells
from .estimate import moments

_CELLS = 256


class CellSums(NamedTuple):
    """These are one model's sums over folds and cells. The weights w add up to 1."""

    weight: Tensor  # Σ w, (folds, cells)
    residual: Tensor  # Σ w r, (folds, cells)
    variance: Tensor  # Σ w v, (cells,)


def cell_sums(
    tallies: tuple[Tally, Tally], samples: tuple[BinaryProblems, BinaryProblems], fold: Tensor
) -> list[CellSums]:
    """Return each model's sums for one binary problem, given each sample's fold."""
    weight, found = _weights(samples[0]), []
    folds = int(fold.max()) + 1 if len(fold) else 1
    for tally, data, position in zip(tallies, samples, shared_positions(*tallies), strict=True):
        cell = block_of_samples(tally, block_of(position, _CELLS), data)[0]
        sums, variance = weight.new_zeros(2, folds * _CELLS), weight.new_zeros(_CELLS)
        for start, stop in chunk_bounds(1, len(fold), fold.device):
            span = slice(start, stop)
            w, place = weight[span], fold[span] * _CELLS + cell[span]
            z = data.z[0, span].double().where(w > 0, 0)  # An ignored prediction may be NaN.
            sums[0].scatter_add_(0, place, w)
            sums[1].scatter_add_(0, place, w * (data.y[0, span].double() - z))
            variance.scatter_add_(0, cell[span], w * z * (1 - z))
        found.append(CellSums(sums[0].view(folds, -1), sums[1].view(folds, -1), variance))
    return found


def _weights(samples: BinaryProblems) -> Tensor:
    weight = (torch.ones_like(samples.y) if samples.weight is None else samples.weight).double()
    if samples.ignored is not None:
        weight = weight.masked_fill(samples.ignored, 0)
    if weight.numel():
        weight = weight / weight.amax()  # This keeps the sum from overflowing.
    return (weight[0] / weight.sum()).nan_to_num(0)


def difference(a: CellSums, b: CellSums) -> tuple[Tensor, Tensor]:
    """Return T_a - T_b, and the folds' influences on it, whose squares add up to its variance."""
    scales = _shared_scales(a, b)
    scale = max(_lepski_scale(a, scales), _lepski_scale(b, scales))
    (t_a, without_a), (t_b, without_b) = (_jackknife(*_pooled(x, scales[scale])) for x in (a, b))
    used = (a.weight.sum(1) > 0).double()
    change, folds = (without_a - t_a - (without_b - t_b)) * used, used.sum()
    mean = change.sum() / folds
    # A block's mean is a ratio, which is biased where the weights depend on the labels.
    bias = (folds - 1) * mean
    return t_a - t_b - bias, (mean - change) * used * ((folds - 1) / folds).sqrt()


def degrees_of_freedom(influence: Tensor) -> Tensor:
    """Return each row's degrees of freedom, which fall if a few folds dominate or are skewed.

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
    step = merged_cells.steps(weight.sum(0)[used], variance[used])
    most = merged_cells.most_blocks(weight[:, used], *merged_cells.SMALL)
    return [
        blocks.new_zeros(_CELLS, blocks.shape[1]).index_copy_(0, used, blocks)
        for blocks in merged_cells.scales(step, most, BLOCK_COUNTS[COARSEST:-1])
    ]


def _pooled(sums: CellSums, blocks: Tensor) -> tuple[Tensor, Tensor]:
    """Return Σ w and Σ w r of each fold in each block that is not empty for this model."""
    blocks = blocks[:, sums.weight.sum(0) @ blocks > 0]
    return sums.weight @ blocks, sums.residual @ blocks


def _lepski_scale(sums: CellSums, scales: list[Tensor]) -> int:
    if len(scales) == 1:
        return 0
    t, v, c, _ = torch.stack([moments(*_pooled(sums, x)) for x in scales], dim=1)[:, None]
    first = t.new_zeros(1, dtype=torch.int64)
    scale = multiscale.lepski_scale(multiscale.ScaleEstimates(t, v, c, first))
    return min(int(scale), len(scales) - 1)


def _jackknife(w: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
    """Return T, and T without each fold in turn."""

    def estimate(weight: Tensor, w2: Tensor, residual: Tensor, s2: Tensor) -> Tensor:
        pairs = weight**2 - w2
        square = ((residual**2 - s2) / pairs).where(pairs > 1e-9 * w.sum(0) ** 2, 0)
        return (weight * square).sum(-1) / weight.sum(-1)

    terms = w, w**2, s, s**2
    return estimate(*(x.sum(0) for x in terms)), estimate(*(x.sum(0) - x for x in terms))
