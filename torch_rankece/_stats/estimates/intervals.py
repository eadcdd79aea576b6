"""Confidence intervals for rankECE and binned ECE."""

import math
from statistics import NormalDist
from typing import Literal

import torch
from torch import Tensor

from ..._tally.tally import Groups, Tally
from ..._tally.windows import at, dot
from ..tests.paper import null_cumulants
from .rank_ece import rank_ece
from .scores import score_terms

IntervalMethod = Literal["asymptotic", "finite"]


def pair_variance(g: Groups) -> Tensor:
    """Σ a_ij² r_i² r_j², over the pairs within ties and over those between neighbouring groups."""
    ties, link = g.ties, g.residual_squares * g.inverse_count**2
    within = 2 * dot(ties.residual_squares**2 - ties.residual_fourths, ties.inverse_count**2)
    return torch.stack([within, dot(at(link), at(link, 1))])


def variance_terms(g: Groups) -> Tensor:
    """The sums behind the variance of T = n rankECE = Σ_{i<j} a_ij r_i r_j.

    With μ = E[r | z] and s = E[r² | z], and w a group's share of Σ a_ij²,

        Var T + n rankECE² ≈ Σ a_ij² s_i s_j + Σ_groups (4m - 2w) s μ² + (w - 3m) μ⁴.

    A group of four or more has unbiased estimates of s μ² and μ⁴ of its own. A smaller one borrows
    its neighbours' residuals. Without ties m = w = 1, and with P_i = r_i r_(i+1) this is
    Σ P_i² + 2 Σ P_i P_(i+1) - 2 Σ P_i P_(i+2).
    """
    m, mu, s = at(g.count), g.residual_mean, g.residual_squares * g.inverse_count
    inverse = at(g.inverse_count)
    mu2 = (4 - m).clamp(0, 1) * at(mu, -1) * at(mu, 1)  # 0 for large groups
    borrowed = _signal(m, inverse, s_mu2=at(s) * mu2, mu4=mu2 * at(mu) * at(mu, 2))
    own, spread = _tie_terms(g.ties)
    # Σ a_ij³ κ_i κ_j under calibration; over the variance, it is what one rare pair adds to T.
    kappa = at(g.variance) * at(g.complement - g.value)
    jumps = dot(inverse.square().square() + 4 * (1 - inverse) * inverse, kappa**2)
    return torch.stack([borrowed + own, spread, jumps])


def _tie_terms(g: Groups) -> tuple[Tensor, Tensor]:
    """Power sums of a group's residuals give the sums over its distinct pairs and so on."""
    m, inverse, squares, pairs = g.count, g.inverse_count, g.residual_squares, g.residual_pairs
    above, below = g.signed_sums[0] * g.complement.square(), g.signed_sums[1] * g.value.square()
    fourths = g.residual_fourths
    square_pairs = squares.square() - fourths  # Σ r_i² r_j²
    triples = squares * pairs - 2 * ((above - below) * g.residual_sum - fourths)  # Σ r_i² r_j r_k
    quadruples = pairs.square() - 4 * triples - 2 * square_pairs
    per_triple = (m - 3).clamp(0, 1) / (m * (m - 1) * (m - 2)).clamp(min=1)  # 0 for small groups
    own = _signal(m, inverse, triples * per_triple, quadruples * per_triple / (m - 3).clamp(min=1))
    # Σ (m - 1) Var(y | z), weighted by s since the noisy groups are the ones that matter.
    spread = dot((m - g.positives) * g.positives, squares * inverse**2)
    return own, spread


def _signal(m: Tensor, inverse: Tensor, s_mu2: Tensor, mu4: Tensor) -> Tensor:
    w = 1 + (1 - inverse) ** 2  # 2(m - 1)/m + 1/m²
    return 4 * dot(m, s_mu2) - 2 * dot(w, s_mu2) + dot(w, mu4) - 3 * dot(m, mu4)


def rank_ece_interval(tally: Tally, level: float, method: IntervalMethod) -> tuple[Tensor, Tensor]:
    estimate, n = rank_ece(tally), tally.n
    if method == "finite":
        half = (81 * math.log(2 / (1 - level)) / (32 * n)).sqrt()
        return estimate - half, estimate + half
    within, between = tally.total(pair_variance)
    signal, spread, jumps = tally.total(variance_terms)
    variance = within + between + signal - n * estimate**2
    variance = torch.maximum(variance, within + between / 4)  # the estimate can be negative
    quantile = -NormalDist().inv_cdf((1 - level) / 2)

    # With large ties T is like a noncentral chi-square, whose variance grows by `slope` with each
    # unit of its mean, so the interval is taken on the square-root scale, where it is constant.
    # This is exact for a single group. Without ties the slope is 0, which leaves ± quantile · sd.
    slope = (4 * spread / tally.total(score_terms)[1]).nan_to_num(0)
    deviation = (variance + slope**2 / 8).sqrt()
    above = quantile * (deviation + quantile * slope / 4)
    below = reach_below(deviation, slope, quantile)

    # With rare events T counts a few neighbouring pairs of them, and seeing none does not make it
    # certain. Like Wilson's interval at a count of 0, allow for quantile² unseen pairs above, and
    # below for the variance that the predictions themselves imply.
    implied = tally.total(null_cumulants)[0]
    unseen = quantile**2 * (jumps / implied).nan_to_num(0)
    below = below.where(above >= unseen, below.maximum(quantile * implied.sqrt()))
    return estimate - below / n, estimate + above.maximum(unseen) / n


def reach_below(deviation: Tensor, slope: Tensor, quantile: float) -> Tensor:
    """How far down `quantile` deviations go on the square-root scale, where a root stops at 0."""
    step = (deviation / slope).nan_to_num(0).clamp(max=quantile / 2)
    return step * (2 * deviation - step * slope)


def binned_half_width(n: Tensor, bins: Tensor, level: float) -> Tensor:
    """The paper's concentration bound plus its bound on the bias."""
    return (18 * math.log(2 / (1 - level)) / n).sqrt() + bins / n
