"""Upper tail probabilities in log space."""

import torch
from torch import Tensor
from torch.special import gammaincc, log_ndtr

_NORMAL_BELOW_SKEW = 1e-5
_UNDERFLOW = 1e-280


def log_pearson_tail(statistic: Tensor, variance: Tensor, third: Tensor) -> Tensor:
    """log P(X >= statistic) for the shifted gamma law of mean 0 with these cumulants.

    Without positive skew the normal law is used: the mirrored gamma would end at a finite point
    and call everything beyond it impossible. Without variance, X is 0.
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
    # Where that underflows, a few terms of Legendre's continued fraction are enough.
    fraction = x + 9 - shape
    for k in 4, 3, 2, 1:
        fraction = x + (2 * k - 1) - shape - k * (k - shape) / fraction
    far = shape * x.log() - x - shape.lgamma() - fraction.log()
    return far.where((direct < _UNDERFLOW) & (x > shape + 1), direct.clamp(min=1e-308).log())
