"""The cumulative tests (Arrieta-Ibarra et al. 2022) and Spiegelhalter's (1986).

Each gives its statistic and the log of its p-value. Q is the normal law's upper tail, and C the
running sum of r in order of z, over √Σv. It starts at 0 and is read only at the ends of ties.
"""

import math

import torch
from torch import Tensor
from torch.special import log_ndtr

from ..._tally.chunks import at, dot
from ..._tally.tally import Tally
from ..._tally.window import Window

_TERMS = 40  # of the series, which has converged by then for every x above `one_below`


def kolmogorov_smirnov(tally: Tally) -> tuple[Tensor, Tensor]:
    """x = max |C|, and p = 4 Σ (-1)^(k-1) Q((2k - 1)x)."""
    low, high = _extremes(tally)
    x, k = torch.maximum(high, -low), _counting(tally)
    return x, _log_series(x, 4 * torch.ones_like(k), 2 * k - 1, one_below=0.2)


def kuiper(tally: Tally) -> tuple[Tensor, Tensor]:
    """x = max C - min C, and p = 8 Σ (-1)^(k-1) k Q(kx)."""
    low, high = _extremes(tally)
    x, k = high - low, _counting(tally)
    return x, _log_series(x, 8 * k, k, one_below=0.35)


def spiegelhalter(tally: Tally) -> tuple[Tensor, Tensor]:
    """x = Σ r(1 - 2z) / √Σ (1 - 2z)² v, and p = 2 Q(|x|). NaN if only z = 1/2 is in doubt."""
    total, variance, v_sum = tally.total(_spiegelhalter_terms)
    x = (total / variance.sqrt()).where((total != 0) | (v_sum > 0), 0)
    return x, (math.log(2) + log_ndtr(-x.abs())).clamp(max=0)


def _spiegelhalter_terms(window: Window) -> Tensor:
    weight, v = 1 - 2 * at(window.value), at(window.variance_sum)
    return torch.stack([dot(at(window.residual_sum), weight), dot(weight**2, v), v.sum(1)])


def _extremes(tally: Tally) -> tuple[Tensor, Tensor]:
    """min C and max C."""
    low = high = reached = variance = torch.zeros_like(tally.n)
    for window in tally.windows():
        running = reached[:, None] + at(window.residual_sum).cumsum(1)
        low, high = low.minimum(running.amin(1)), high.maximum(running.amax(1))
        reached, variance = running[:, -1], variance + dot(at(window.count), at(window.variance))
    return (low / variance.sqrt()).where(low < 0, 0), (high / variance.sqrt()).where(high > 0, 0)


def _counting(tally: Tally) -> Tensor:
    return torch.arange(1, _TERMS + 1, dtype=torch.float64, device=tally.n.device)


def _log_series(x: Tensor, coefficient: Tensor, multiple: Tensor, one_below: float) -> Tensor:
    """log Σ (-1)^(k-1) coefficient · Q(multiple · x). Below `one_below` that is 0 to 13 places."""
    log_q: Tensor = log_ndtr(-multiple * x[:, None])
    terms = coefficient * (log_q - log_q[:, :1]).nan_to_num(0).exp()  # over the first Q
    series = (terms[:, ::2] - terms[:, 1::2]).sum(1)
    return (log_q[:, 0] + series.clamp(min=1e-300).log()).where(x > one_below, 0).clamp(max=0)
