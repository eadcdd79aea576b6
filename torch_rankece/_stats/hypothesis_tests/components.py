"""Compute the components of the adaptive test, and combine them into one approximate p-value."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._tally.chunks import at, dot
from ..._tally.tally import Tally
from ..._tally.window import Window
from .. import null
from ..estimates.rank_ece import between_ties, within_ties
from .rank_blocks import CoarserScales, block_sizes, scale_cumulants
from .tails import log_pearson_tail

LINEAR = 2  # The two linear components, bias and temperature, come before the scales of rankECE.
# rankECE gets half of the error rate. Bias, temperature and the set of coarser scales get 1/6 each.
_FINEST, _OTHER = 1 / 2, 1 / 6
# Beyond float32's last step below 1, a prediction says more about rounding than about the model.
_LOGIT_FLOOR = 2.0**-24


class Components(NamedTuple):
    """Hold each component's statistic, its cumulants under calibration, and its Simes weight.

    Each field has shape (rows, components), or broadcasts to (rows, draws, components).
    """

    statistic: Tensor
    variance: Tensor
    third: Tensor
    jumps: Tensor  # This part of the third cumulant comes from single rare labels or pairs.
    weight: Tensor


def temperature_score(z: Tensor) -> Tensor:
    """Return logit z, the residual's weight in the score test for a wrong temperature."""
    return torch.logit(z, eps=_LOGIT_FLOOR)


def linear_terms(window: Window) -> Tensor:
    """Return Σ w r, its variance and its third cumulant, for w = 1 and logit z, as (3, 2, rows)."""
    r, v, kappa = at(window.residual_sum), at(window.variance_sum), at(window.skew_sum)
    w = temperature_score(at(window.value))
    w2 = w.square()
    sums = r.sum(1), dot(w, r), v.sum(1), dot(w2, v), kappa.sum(1), dot(w2.mul_(w), kappa)
    return torch.stack(sums).view(3, LINEAR, -1)


REPEATED_TERMS = within_ties, null.within_tie_terms
TERMS = linear_terms, between_ties, null.neighbour_terms, CoarserScales


def components(tally: Tally) -> Components:
    tally.repeated.prepare(*REPEATED_TERMS)
    tally.prepare(*TERMS)
    linear = tally.total(linear_terms).transpose(1, 2)
    # All of a linear statistic's third cumulant comes from jumps.
    statistic, variance, third, jumps = torch.cat(
        [torch.cat([linear, linear[2:]]), scale_cumulants(tally)], 2
    )
    weight = torch.full_like(statistic, _OTHER)
    weight[:, LINEAR] = _FINEST
    for index, size in enumerate(block_sizes(tally.max_n)[1:], start=LINEAR + 1):
        weight[:, index] *= tally.n > size
    coarse = weight[:, LINEAR + 1 :]
    coarse /= coarse.count_nonzero(1).clamp(min=1)[:, None]
    return Components(statistic, variance, third, jumps, weight / weight.sum(1, keepdim=True))


def approximate(c: Components) -> Tensor:
    """Return the log p-value that weighted Simes gives for the components' Pearson III tails."""
    return simes(_log_tails(c), c.weight)


def _log_tails(c: Components) -> Tensor:
    two_sided = torch.arange(c.weight.shape[-1], device=c.weight.device) < LINEAR
    side = 1 - 2 * (two_sided & (c.statistic < 0)).double()
    # Sums of rare events move in steps of about jumps / variance. Without a continuity correction
    # of half a step, the smooth tail would be up to five times too small.
    half_step = (c.jumps / c.variance).nan_to_num(0, 0, 0).abs() / 2
    log_p = log_pearson_tail(side * c.statistic - half_step, c.variance, side * c.third)
    return (log_p + math.log(2) * two_sided.double()).where(c.weight > 0, torch.inf)


def harmless_range(c: Components, log_p: Tensor) -> tuple[Tensor, Tensor]:
    """Return each component's range of statistics in which its log tail stays above `log_p`.

    Simes' p-value is at least the smallest tail, so a draw with all its statistics in their ranges
    has a log p-value above `log_p`, and its tails need not be computed.
    """
    # The ends are sought from 1/4 to 64 standard deviations on either side of 0.
    deviations = 2 ** (torch.arange(-8, 25, dtype=log_p.dtype, device=log_p.device) / 4)
    tried = torch.cat([-deviations, deviations])[:, None, None] * c.variance.sqrt()
    harmless = tried.where(_log_tails(c._replace(statistic=tried)) > log_p[:, None], 0)
    return harmless.amin(0), harmless.amax(0)


def simes(log_p: Tensor, weight: Tensor) -> Tensor:
    """Return the log of Simes' weighted p-value: min over i of p_i / (weight of all p ≤ p_i)."""
    log_p, order = log_p.sort(-1)
    covered = weight.expand_as(log_p).gather(-1, order).cumsum(-1)
    return (log_p - covered.log()).amin(-1).clamp(max=0)
