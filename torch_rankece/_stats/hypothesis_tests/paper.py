"""The two tests of Chatterjee and Barber, extended to ties. Both give the log of the p-value."""

import math

from torch import Tensor

from ..._tally.tally import Tally
from .. import null
from ..estimates.rank_ece import neighbour_products
from .tails import log_pearson_tail


def asymptotic(tally: Tally) -> Tensor:
    variance, third, _ = null.asymptotic(tally)
    return log_pearson_tail(neighbour_products(tally), variance, third)


def finite(tally: Tally) -> Tensor:
    """Bernstein's bound, inverted: T = 2√(sL) + 2L/3 gives p = 2 exp(-L)."""
    t, s = neighbour_products(tally), null.neighbour_variances(tally)
    root = t / (s.sqrt() + (s + 2 * t / 3).sqrt())
    return (math.log(2) - root**2).clamp(max=0).where(t > 0, 0)
