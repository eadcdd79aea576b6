"""Compute the multiscale estimate from products across different folds only.

With S and W a fold's sums of w r and of w in a block, the block's squared error is estimated by
((Σ S)² - Σ S²) / ((Σ W)² - Σ W²), and T is the mean of that over blocks, weighted by Σ W.
"""

import torch
from scipy.special import stdtrit
from torch import Tensor

from ..._tally.fold_sums import FoldSums
from ..estimates import multiscale
from .merged_cells import effective_number, refined_membership


def estimate(folds: FoldSums, scales: list[Tensor], level: float) -> multiscale.Estimate:
    def of(blocks: Tensor) -> Tensor:
        return moments(folds.weight @ blocks, folds.residual @ blocks)

    t, v, c, freedom = torch.stack([of(blocks) for blocks in scales], dim=1)[:, None]
    (weight, z) = folds.weight.sum(0), folds.value
    first = multiscale.coarsest(folds.variance.sum(), weight @ z, weight.sum())[None]
    found = multiscale.ScaleEstimates(t, v, c, first.clamp(max=len(scales) - 1))
    scale = multiscale.lepski_scale(found)
    refined = of(refined_membership(folds, torch.maximum(scale, first)))[:3, None]
    quantile = float(-stdtrit(float(freedom.min()), (1 - level) / 2))
    variance_ratio = (folds.variance.sum() / folds.square.sum())[None]
    return multiscale.estimate(multiscale.on_scale(found, scale), refined, variance_ratio, quantile)


def moments(w: Tensor, s: Tensor) -> Tensor:
    """Return T, V and c as in `multiscale`, and the degrees of freedom of the last two."""
    share, folds = w.sum(0), len(w)
    pairs = share**2 - (w**2).sum(0)
    a = (share / pairs).where(pairs > 1e-9 * share**2, 0)  # A block of one fold has no pair.
    t = a @ (s.sum(0) ** 2 - (s**2).sum(0))

    # `left` is each fold's deviation from the other folds' mean, as in a jackknife.
    mean = s.sum(0) / share
    left = (s - w * mean) * (share / (share - w)).nan_to_num(0, 0, 0).clamp(0, folds).sqrt()
    scaled = left * a.sqrt()
    v = 2 * (((scaled.T @ scaled) ** 2).sum() - ((scaled**2).sum(1) ** 2).sum()).clamp(min=0)

    influence = 2 * left @ mean + (w - w.sum(1, keepdim=True) * share) @ mean**2
    c = ((influence**2).sum() / (share @ mean**2)).nan_to_num(0)
    # Without signal the line above is noise. B equal blocks whose means have the variance s give
    # V = 2 s² / B and c = 4 s / B, so c = 4 √(V / 2B), which serves as a floor.
    c = c.maximum(4 * (v / 2 / len(share)).sqrt())
    freedom = (2 * effective_number(influence**2)).nan_to_num(folds).clamp(1, folds - 1)
    return torch.stack([t, v, c, freedom])
