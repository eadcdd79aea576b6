"""These tests extend to ties the two in Chatterjee and Barber's paper.

The paper is "A Ranking Approach for Measuring Calibration". Its statistic is T = n · rankECE.
"""

import math

from torch import Tensor

from ..._tally.tally import Tally
from .. import null
from ..estimates.rank_ece import neighbour_products
from .tails import log_pearson_tail


def asymptotic(tally: Tally) -> Tensor:
    """Return the log p-value of Corollary 3.1's normal test, with a skewed tail for ties."""
    variance, third, _ = null.asymptotic(tally)
    return log_pearson_tail(neighbour_products(tally), variance, third)


def finite(tally: Tally) -> Tensor:
    """Return the log p-value of Proposition 3.4's test, which inverts Bernstein's bound.

    It is p = 2 exp(-L), where T = 2√(sL) + 2L/3 and s sums the products of neighbours' z(1 - z).
    """
    t, s = neighbour_products(tally), null.neighbour_variances(tally)
    root = t / (s.sqrt() + (s + 2 * t / 3).sqrt())
    return (math.log(2) - root**2).clamp(max=0).where(t > 0, 0)
