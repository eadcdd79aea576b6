"""The logistic regression of y on x = logit z (Cox 1958), without the z that are 0 or 1.

Clipping those instead would let the clip decide the slope.
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..._tally.tally import Tally
from ..._tally.windows import at, dot

_ITERATIONS = 200
_GAIN = 1e-11  # relative, in log-likelihood, below which one more of Newton's steps ends the fit


def logistic_fit(tally: Tally) -> dict[str, Tensor]:
    """NaN where the likelihood has no single finite maximum."""
    overlap, centre, n, share = _survey(tally)
    # From a slope of 0, where no prediction is saturated. The intercept is that at the centre.
    best = torch.stack([share.logit().where(overlap, 0), torch.zeros_like(n)])
    likelihood, step, done = torch.full_like(n, -torch.inf), torch.zeros_like(best), ~overlap
    for _ in range(_ITERATIONS):
        if done.all():
            break
        found, newton, gain = _newton(tally, centre, best + step)
        better = (found >= likelihood - 1e-14 * n) & newton.isfinite().all(0) & ~done
        best, likelihood = (best + step).where(better, best), found.where(better, likelihood)
        step = step.where(done, newton.where(better, step / 2))  # halved after overshooting
        done = done | (better & (gain < _GAIN * likelihood.abs()))
    at_centre, slope = (best + step).where(done & overlap, torch.nan)
    return {"slope": slope, "intercept": at_centre - slope * centre}


def _runs(tally: Tally) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """x, the counts and the positives. What is left out has the count 0."""
    for g in tally.windows():
        inside = at(g.variance) > 0
        yield (
            at(g.value).logit().nan_to_num(0, 0, 0),
            at(g.count) * inside,
            at(g.positives) * inside,
        )


def _survey(tally: Tally) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Whether each label has a sample above one of the other's; and x̄, n and ȳ."""
    sums, lowest, highest = [], [], []
    for x, count, positives in _runs(tally):
        sums.append(torch.stack([count.sum(1), dot(count, x), positives.sum(1)]))
        has = torch.stack([positives > 0, count > positives])
        lowest.append(x.where(has, torch.inf).amin(2))
        highest.append(x.where(has, -torch.inf).amax(2))
    n, x_sum, y_sum = torch.stack(sums).sum(0)
    overlap = (torch.stack(lowest).amin(0) < torch.stack(highest).amax(0).flip(0)).all(0)
    return overlap, x_sum / n.clamp(min=1), n, y_sum / n


def _newton(tally: Tally, centre: Tensor, fit: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The log-likelihood at `fit`, Newton's step from there, and what that step promises."""
    sums = []
    for x, count, positives in _runs(tally):
        x = x - centre[:, None]
        score = torch.addcmul(fit[0, :, None], fit[1, :, None], x)
        log_p = logsigmoid(score)
        p = log_p.exp()
        residual, weight = positives - count * p, count * p * (1 - p)
        likelihood = dot(count, log_p) - dot(count - positives, score)
        curvature = weight.sum(1), dot(weight, x), dot(weight * x, x)
        sums.append(torch.stack([likelihood, residual.sum(1), dot(residual, x), *curvature]))
    likelihood, g0, g1, h00, h01, h11 = torch.stack(sums).sum(0)
    step = torch.stack([h11 * g0 - h01 * g1, h00 * g1 - h01 * g0]) / (h00 * h11 - h01**2)
    return likelihood, step, (g0 * step[0] + g1 * step[1]) / 2
