"""Compute upper tail probabilities as logarithms, so that tiny ones do not underflow."""

import torch
from torch import Tensor
from torch.special import gammaincc, log_ndtr

_NORMAL_BELOW_SKEW = 1e-5
_UNDERFLOW = 1e-280


def log_pearson_tail(statistic: Tensor, variance: Tensor, third: Tensor) -> Tensor:
    """Return log P(X ≥ statistic) for the Pearson III (shifted gamma) law with these cumulants.

    X has mean 0, and is always 0 if it has no variance. Without positive skew the normal law is
    used: the mirrored gamma would end at a finite point and call everything beyond it impossible.
    """
    deviation = variance.sqrt()
    score, skew = statistic / deviation, third / variance / deviation
    skewed = skew > _NORMAL_BELOW_SKEW
    shape = (2 / skew.where(skewed, 1)).square().clamp(min=1e-300)
    x = (shape + score.nan_to_num() * shape.sqrt()).clamp(0, 1e300)
    log_p = _log_gamma_tail(shape, x).where(skewed, log_ndtr(-score))
    certain = torch.zeros_like(log_p).masked_fill(statistic > 0, -torch.inf)
    return log_p.where(variance > 0, certain).clamp(max=0)


def _log_gamma_tail(shape: Tensor, x: Tensor) -> Tensor:
    direct = gammaincc(shape, x)
    # Where `gammaincc` underflows, a few terms of Legendre's continued fraction give the tail.
    fraction = x + 9 - shape
    for k in 4, 3, 2, 1:
        fraction = x + (2 * k - 1) - shape - k * (k - shape) / fraction
    far = shape * x.log() - x - shape.lgamma() - fraction.log()
    return far.where((direct < _UNDERFLOW) & (x > shape + 1), direct.clamp(min=1e-308).log())
