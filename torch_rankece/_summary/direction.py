"""Find which way predictions are off: in their level, in their confidence, or in their order.

Σ (z - y) is positive if the predictions are too high, and Σ (z - y) logit z if they are too
extreme. A binary model can have the second without the first. Σ (z - z̄) y is negative if higher
predictions come true less often.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._state.buckets import BucketSums
from .._state.chunks import at, dot
from .._state.tally import Tally, Window
from .._stats.components import temperature_score

_SIGNIFICANT = 2.24  # So many standard deviations leave 5% over both sides of the first two scores.
_REVERSED = 3.0  # Predictions that say nothing fall so far short once in 700 times.
_BY_CHANCE = 2  # The mean of the larger of two squared normal scores is a little below this.
_FAIR_SHARE = 1 / 4  # A common direction must explain this share of all problems' evidence.
# A score this much smaller than the other is a side effect of that, however significant it is.
_LEVEL_BESIDE_CONFIDENCE, _CONFIDENCE_BESIDE_LEVEL = 0.5, 0.3
_ROUNDING = 1e-12  # Equal predictions can seem to vary by this share of their squares.


class Scores(NamedTuple):
    """The three scores and their variances, for one problem or summed over several."""

    level: float
    confidence: float
    level_variance: float
    confidence_variance: float
    covariance: float
    order: float
    order_variance: float

    def standardised(self) -> tuple[float, float, float]:
        """Return the first two scores in standard deviations, and their correlation."""
        a, b = (math.sqrt(max(x, 1e-300)) for x in (self.level_variance, self.confidence_variance))
        return self.level / a, self.confidence / b, self.covariance / a / b


class Direction(NamedTuple):
    """The first two fields are 1 for yes, -1 for the opposite, or 0 if the data shows neither."""

    too_high: int = 0
    too_extreme: int = 0
    reversed: bool = False


def scores(source: Tally | BucketSums) -> Tensor:
    """Return the fields of `Scores`, as (7, problems)."""
    if isinstance(source, BucketSums):
        return _of_buckets(source)
    level, confidence, z, y, zy, zz, *variances = source.total(_terms)
    predicted, seen = torch.stack(variances).view(2, 3, -1)
    n, larger = source.n, predicted.where(predicted[0] > seen[0], seen)
    order_variance = (zz - z * z / n) * y / n * (1 - y / n) + _ROUNDING * zz
    return torch.stack([level, confidence, *larger, zy - z * y / n, order_variance])


def _terms(window: Window) -> Tensor:
    """Return two scores, the moments of z and y, and the scores' covariances from v and from r²."""
    z, y, r = at(window.value), at(window.positives), at(window.residual_sum)
    x, z_sum = temperature_score(z), at(window.count) * z
    sums = [-r.sum(1), -dot(x, r), z_sum.sum(1), y.sum(1), dot(z, y), dot(z, z_sum)]
    for u in at(window.variance_sum), at(window.residual_squares):
        sums += u.sum(1), dot(x * x, u), dot(x, u)
    return torch.stack(sums)


def _of_buckets(buckets: BucketSums) -> Tensor:
    z, weight, residual = buckets.value, buckets.weight, buckets.residual
    positives = residual + weight * z
    order = (positives - weight * positives.sum()) @ (z - buckets.prediction.sum())
    by_bucket = torch.stack([-residual.sum(1), -residual @ temperature_score(z), order], dim=1)
    total = by_bucket.sum(0)
    centred = by_bucket - weight.sum(1, keepdim=True) * total
    # With fewer unlikely labels than predicted, the buckets vary too little.
    too_little = (buckets.variance.sum() / buckets.square.sum()).nan_to_num(1, 1).clamp(min=1)
    v = centred.T @ centred * too_little
    order_variance = v[2, 2] + (_ROUNDING * buckets.prediction.sum()) ** 2
    return torch.stack([*total[:2], v[0, 0], v[1, 1], v[0, 1], total[2], order_variance])[:, None]


def direction(problems: list[Scores]) -> Direction:
    """Return the problems' common direction, if it explains a fair share of their errors."""
    total = Scores(*map(sum, zip(*problems, strict=True)))
    level, confidence, correlation = total.standardised()
    evidence = sum(max(a**2, b**2) - _BY_CHANCE for a, b, _ in map(Scores.standardised, problems))
    if max(level**2, confidence**2) < _FAIR_SHARE * evidence:
        return Direction()
    too_high = _sign(level, max(_SIGNIFICANT, _LEVEL_BESIDE_CONFIDENCE * abs(confidence)))
    too_extreme = _sign(confidence, _SIGNIFICANT)
    # Where most predictions lie on one side of 1/2, a shift moves both scores. So beside a shift,
    # only that part of the second score counts which the first does not explain.
    rest = (confidence - correlation * level) / math.sqrt(max(1 - correlation**2, 1e-6))
    needed = max(_SIGNIFICANT, _CONFIDENCE_BESIDE_LEVEL * abs(level))
    if too_high and _sign(rest, needed) != too_extreme:
        too_extreme = 0
    return Direction(too_high, too_extreme, total.order < -_REVERSED * total.order_variance**0.5)


def _sign(score: float, threshold: float) -> int:
    return (score > threshold) - (score < -threshold)
