"""The difference between two models' errors on the same samples.

On one scale T = Σ g_i r_i / n, where g_i = Σ_k a_ik r_k / 2 is the local mean of the other
residuals. Sample i adds ψ_i = 2 g_i r_i - g_i² to it, to first order, and pairing cancels what the
two share.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._inputs.problems import Binary
from ..._tally.tally import Tally
from ..._tally.windows import dot
from . import cells, multiscale

_COARSEST = 2  # 32 blocks


def difference(
    tallies: tuple[Tally, Tally], samples: tuple[Binary, Binary]
) -> tuple[Tensor, Tensor]:
    """T_a - T_b for each row, and each sample's share of its deviation from the mean."""
    # One scale for both, and a fine one, so that pooling does not hide more of one's error.
    chosen = (multiscale.choose(multiscale.scales(tally)) for tally in tallies)
    scale = torch.maximum(*chosen).clamp(min=_COARSEST)
    (t_a, psi_a), (t_b, psi_b) = (
        _influence(own, _blocks(own, other, scale), data)
        for own, other, data in zip(tallies, tallies[::-1], samples, strict=True)
    )
    return t_a - t_b, psi_a - psi_b


def _influence(tally: Tally, blocks: Tensor, samples: Binary) -> tuple[Tensor, Tensor]:
    kept = torch.ones_like(samples.y) if samples.ignored is None else ~samples.ignored
    z, n = samples.z.where(kept, 0).contiguous(), tally.n[:, None].clamp(min=1)
    r = (samples.y.double() - z) * kept
    group = torch.searchsorted(tally.value, z).clamp(max=tally.value.shape[1] - 1)
    block = blocks.gather(1, group)

    empty = r.new_zeros(tally.value.shape)
    m = empty.scatter_add(1, block, kept.double().expand_as(r)).clamp(min=1)
    total = empty.scatter_add(1, block, r)
    mean = pad(total / m, (1, 1))
    pooled = total + (mean[:, :-2] + mean[:, 2:]) / 2
    g = (pooled.gather(1, block) - r) / m.gather(1, block)
    psi = (2 * g * r - g**2) * kept
    return dot(g, r) / tally.n, (psi - psi.sum(1, keepdim=True) / n) * kept / n


def _blocks(own: Tally, other: Tally, scale: Tensor) -> Tensor:
    """Each group's block, counting only those that are not empty.

    Both models are cut at the same ranks, so that if they rank alike their noise cancels.
    """
    middle = own.count.cumsum(1) - (own.count + 1) // 2
    twin = torch.searchsorted(other.count.cumsum(1), middle, right=True)
    theirs = _positions(other).gather(1, twin.clamp(max=other.count.shape[1] - 1))
    count = (cells.COUNTS[0] * 4**scale)[:, None]
    cell = cells.block_of((_positions(own) + theirs) / 2, count)
    on_ranks = (count > cells.COUNTS[-1]) | (count * cells.LEAST_SIZE > own.n[:, None])
    return pad(((cell.diff() > 0) | on_ranks).cumsum(1), (1, 0))


def _positions(tally: Tally) -> Tensor:
    groups = tally.groups()
    return cells.Cutter.of(tally).positions(groups.count, groups.variance)
