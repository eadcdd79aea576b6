"""These are the cumulative tests of Arrieta-Ibarra et al. (2022) and Spiegelhalter's test (1986).

Predictions are z, residuals r = y - z, and v = z(1 - z). Q is the normal law's upper tail. C is the
running sum of r in order of z, divided by √Σv. It starts at 0 and is read only at the ends of ties.
"""

import math

import torch
from torch import Tensor
from torch.special import log_ndtr

from ..._tally.chunks import at, dot
from ..._tally.tally import Tally
from ..._tally.window import Window

_TERMS = 40  # This many terms make each p-value's series converge for every x above `one_below`.


def kolmogorov_smirnov(tally: Tally) -> tuple[Tensor, Tensor]:
    """Return the statistic x = max |C| and the log of p = 4 Σ (-1)^(k-1) Q((2k - 1)x)."""
    low, high = _extremes(tally)
    x, k = torch.maximum(high, -low), _counting(tally)
    return x, _log_series(x, 4 * torch.ones_like(k), 2 * k - 1, one_below=0.2)


def kuiper(tally: Tally) -> tuple[Tensor, Tensor]:
    """Return the statistic x = max C - min C and the log of p = 8 Σ (-1)^(k-1) k Q(kx)."""
    low, high = _extremes(tally)
    x, k = high - low, _counting(tally)
    return x, _log_series(x, 8 * k, k, one_below=0.35)


def spiegelhalter(tally: Tally) -> tuple[Tensor, Tensor]:
    """Return the statistic x = Σ r(1 - 2z) / √Σ (1 - 2z)² v and the log of p = 2 Q(|x|).

    Both are NaN if some predictions are 1/2 and all the others are a correct 0 or 1.
    """
    total, variance, v_sum = tally.total(_spiegelhalter_terms)
    x = (total / variance.sqrt()).where((total != 0) | (v_sum > 0), 0)
    return x, (math.log(2) + log_ndtr(-x.abs())).clamp(max=0)


def _spiegelhalter_terms(window: Window) -> Tensor:
    weight, v = 1 - 2 * at(window.value), at(window.variance_sum)
    return torch.stack([dot(at(window.residual_sum), weight), dot(weight**2, v), v.sum(1)])


def _extremes(tally: Tally) -> tuple[Tensor, Tensor]:
    """Return the minimum and the maximum of each row's scaled running sum C."""
    low = high = reached = variance = torch.zeros_like(tally.n)
    for window in tally.windows():
        running = reached[:, None] + at(window.residual_sum).cumsum(1)
        low, high = low.minimum(running.amin(1)), high.maximum(running.amax(1))
        reached, variance = running[:, -1], variance + dot(at(window.count), at(window.variance))
    return (low / variance.sqrt()).where(low < 0, 0), (high / variance.sqrt()).where(high > 0, 0)


def _counting(tally: Tally) -> Tensor:
    return torch.arange(1, _TERMS + 1, dtype=torch.float64, device=tally.n.device)


def _log_series(x: Tensor, coefficient: Tensor, multiple: Tensor, one_below: float) -> Tensor:
    """Return the log of Σ (-1)^(k-1) coefficient_k · Q(multiple_k · x).

    For x up to `one_below` the sum is 1 to 13 places, so the result is set to 0.
    """
    log_q: Tensor = log_ndtr(-multiple * x[:, None])
    # Dividing each term by the first Q keeps the series from underflowing.
    terms = coefficient * (log_q - log_q[:, :1]).nan_to_num(0).exp()
    series = (terms[:, ::2] - terms[:, 1::2]).sum(1)
    return (log_q[:, 0] + series.clamp(min=1e-300).log()).where(x > one_below, 0).clamp(max=0)
