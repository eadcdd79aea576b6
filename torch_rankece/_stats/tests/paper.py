"""The two tests of Chatterjee and Barber, extended to ties. Both give the log of the p-value."""

import math

import torch
from torch import Tensor

from ..._tally.tally import Groups, Tally
from ..._tally.windows import at, dot
from ..estimates.rank_ece import neighbour_products
from .tails import log_pearson_tail


def null_cumulants(g: Groups) -> Tensor:
    """V = Σ (2(m - 1)/m + 1/m²) v² and C = Σ 8(m - 1)(m - 2)/m² v³."""
    inverse = at(g.inverse_count)
    v = at(g.variance)
    tied, squares = 1 - inverse, v.square()
    tied_squares = tied * squares
    variance = 2 * tied_squares.sum(1) + dot(inverse.square(), squares)
    return torch.stack([variance, 8 * dot(tied_squares, (tied - inverse) * v)])


def asymptotic(tally: Tally) -> Tensor:
    return log_pearson_tail(tally.total(neighbour_products), *tally.total(null_cumulants))


def neighbour_variances(g: Groups) -> Tensor:
    """s = Σ v_(i) v_(i+1) over the sorted samples. Padding has v = 0."""
    v = g.variance
    return dot(at(v), torch.addcmul(at(v, 1), at(g.count) - 1, at(v)))


def finite(tally: Tally) -> Tensor:
    """Bernstein's bound, inverted: T = 2√(sL) + 2L/3 gives p = 2 exp(-L)."""
    t, s = tally.total(neighbour_products), tally.total(neighbour_variances)
    root = t / (s.sqrt() + (s + 2 * t / 3).sqrt())
    return (math.log(2) - root**2).clamp(max=0).where(t > 0, 0)
