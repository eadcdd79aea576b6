"""Find which way predictions are off: in their level, in their confidence, or both.

Two scores say so. Σ (z - y) is positive if the predictions are too high, and Σ (z - y) logit z if
they are too extreme. A binary model can have the second without the first.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._tally.chunks import at, dot
from ..._tally.fold_sums import FoldSums
from ..._tally.tally import Tally
from ..._tally.window import Window
from ..hypothesis_tests.components import temperature_score

_SIGNIFICANT = 2.24  # So many standard deviations leave 5% over both sides of both scores.
_BY_CHANCE = 2  # This is a little above the mean of the larger of two squared normal scores.
_FAIR_SHARE = 1 / 4  # A common direction must explain this share of all problems' evidence.
# A score this much smaller than the other is a side effect of that, however significant it is.
_LEVEL_BESIDE_CONFIDENCE, _CONFIDENCE_BESIDE_LEVEL = 0.5, 0.3


class Scores(NamedTuple):
    """These are the two scores and their covariances, for one problem or summed over several."""

    level: float
    confidence: float
    level_variance: float
    confidence_variance: float
    covariance: float

    def standardised(self) -> tuple[float, float, float]:
        """Return the two scores divided by their standard deviations, and their correlation."""
        a, b = (math.sqrt(max(x, 1e-300)) for x in (self.level_variance, self.confidence_variance))
        return self.level / a, self.confidence / b, self.covariance / a / b


class Direction(NamedTuple):
    """Each field is 1 for yes, -1 for the opposite, or 0 where the data shows neither."""

    too_high: int = 0
    too_extreme: int = 0


def scores(source: Tally | FoldSums) -> Tensor:
    """Return the fields of `Scores`, as (5, problems)."""
    if isinstance(source, FoldSums):
        return _of_folds(source)
    level, confidence, *variances = source.total(_terms)
    predicted, seen = torch.stack(variances).view(2, 3, -1)
    return torch.stack([level, confidence, *predicted.where(predicted[0] > seen[0], seen)])


def _terms(window: Window) -> Tensor:
    """Return the two scores, then their variances and covariance from v, then those from r²."""
    x, r = temperature_score(at(window.value)), at(window.residual_sum)
    sums = [-r.sum(1), -dot(x, r)]
    for u in at(window.variance_sum), at(window.residual_squares):
        sums += u.sum(1), dot(x * x, u), dot(x, u)
    return torch.stack(sums)


def _of_folds(folds: FoldSums) -> Tensor:
    z = folds.value
    x = torch.stack([torch.ones_like(z), temperature_score(z)], dim=1)
    by_fold = -folds.residual @ x
    total = by_fold.sum(0)
    centred = by_fold - folds.weight.sum(1, keepdim=True) * total
    # With fewer unlikely labels than predicted, the folds vary too little.
    v = (
        centred.T
        @ centred
        * (folds.variance.sum() / folds.square.sum()).nan_to_num(1, 1).clamp(min=1)
    )
    return torch.stack([*total, v[0, 0], v[1, 1], v[0, 1]])[:, None]


def direction(problems: list[Scores]) -> Direction:
    """Return the problems' common direction, if it explains a fair share of their errors."""
    level, confidence, correlation = Scores(*map(sum, zip(*problems, strict=True))).standardised()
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
    return Direction(too_high, too_extreme)


def _sign(score: float, threshold: float) -> int:
    return (score > threshold) - (score < -threshold)
