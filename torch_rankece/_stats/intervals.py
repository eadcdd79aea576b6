"""Confidence intervals for rankECE and binned ECE."""

import math
from statistics import NormalDist
from typing import Literal

import torch
from torch import Tensor

from .._samples.tally import Groups, Tally
from .._samples.windows import at, dot
from .paper_tests import null_cumulants
from .rank_ece import rank_ece

IntervalMethod = Literal["asymptotic", "finite"]


def variance_terms(g: Groups) -> Tensor:
    """The sums behind the variance of T = n rankECE = Σ_{i<j} a_ij r_i r_j.

    With μ = E[r | z] and s = E[r² | z], and w a group's share of Σ a_ij²,

        Var T + n rankECE² ≈ Σ a_ij² s_i s_j + Σ_groups (4m - 2w) s μ² + (w - 3m) μ⁴.

    A group of four or more has unbiased estimates of s μ² and μ⁴ of its own. A smaller one borrows
    its neighbours' residuals. Without ties m = w = 1, and with P_i = r_i r_(i+1) this is
    Σ P_i² + 2 Σ P_i P_(i+1) - 2 Σ P_i P_(i+2).
    """
    m, inverse, z, u = at(g.count), at(g.inverse_count), at(g.value), at(g.complement)
    mean, mean_square = g.residual_mean, g.residual_squares * g.inverse_count

    # Power sums of the residuals give the sums over distinct pairs, triples and quadruples.
    above, below = (at(x) for x in g.signed_sums)
    p1, p2, pairs = at(g.residual_sum), at(g.residual_squares), at(g.residual_pairs)
    above, below = above * u.square(), below * z.square()
    p4 = (above * u).addcmul_(below, z)
    cross = above.sub_(below).mul_(p1).sub_(p4)  # Σ r_i³ r_j
    square_pairs = p2.square().sub_(p4)  # Σ r_i² r_j²
    triples = (p2 * pairs).sub_(cross, alpha=2)  # Σ r_i² r_j r_k
    quadruples = pairs.square().sub_(triples, alpha=4).sub_(square_pairs, alpha=2)

    large = (m - 3).clamp_(0, 1)
    small = 1 - large
    per_triple = large.div_(((m - 1) * (m - 2)).mul_(m).clamp_(min=1))
    around = (at(mean, -1) * at(mean, 1)).mul_(small)
    s_mu2 = (around * at(mean_square)).addcmul_(triples, per_triple)
    mu4 = around.mul_(at(mean)).mul_(at(mean, 2))
    mu4.addcdiv_(quadruples.mul_(per_triple), (m - 3).clamp_(min=1))

    tied = 1 - inverse
    w = (inverse * at(g.inverse_count, 1)).add_(tied, alpha=2)
    signal = dot(torch.add(w, m, alpha=-2), s_mu2) * -2 + dot(w.sub_(m, alpha=3), mu4)
    link = mean_square * g.inverse_count
    within = 2 * dot(square_pairs, inverse.square())
    # Σ (m - 1) Var(y | z), weighted by s since the noisy groups are the ones that matter.
    spread = dot((m - at(g.positives)).mul_(at(g.positives)), at(link))
    # Σ a_ij³ κ_i κ_j under calibration; over the variance, it is what one rare pair adds to T.
    cubes = inverse.square().square_().addcmul_(tied, inverse, value=4)
    jumps = dot(cubes, (u - z).mul_(at(g.variance)).square_())
    return torch.stack([within, dot(at(link), at(link, 1)), signal, spread, p2.sum(1), jumps])


def rank_ece_interval(tally: Tally, level: float, method: IntervalMethod) -> tuple[Tensor, Tensor]:
    estimate, n = rank_ece(tally), tally.n
    if method == "finite":
        half = (81 * math.log(2 / (1 - level)) / (32 * n)).sqrt()
        return estimate - half, estimate + half
    within, between, signal, spread, squares, jumps = tally.total(variance_terms)
    variance = within + between + signal - n * estimate**2
    variance = torch.maximum(variance, within + between / 4)  # the estimate can be negative
    quantile = -NormalDist().inv_cdf((1 - level) / 2)

    # With large ties T is like a noncentral chi-square, whose variance grows by `slope` with each
    # unit of its mean, so the interval is taken on the square-root scale, where it is constant.
    # This is exact for a single group. Without ties the slope is 0, which leaves ± quantile · sd.
    slope = (4 * spread / squares).nan_to_num(0)
    deviation = (variance + slope**2 / 8).sqrt()
    above = quantile * (deviation + quantile * slope / 4)
    step = (deviation / slope).nan_to_num(0).clamp(max=quantile / 2)  # a root stops at 0
    below = step * (2 * deviation - step * slope)

    # With rare events T counts a few neighbouring pairs of them, and seeing none does not make it
    # certain. Like Wilson's interval at a count of 0, allow for quantile² unseen pairs.
    pair = (jumps / tally.total(null_cumulants)[0]).nan_to_num(0)
    return estimate - below / n, estimate + torch.maximum(above, quantile**2 * pair) / n


def binned_half_width(n: Tensor, bins: Tensor, level: float) -> Tensor:
    """The paper's concentration bound plus its bound on the bias."""
    return (18 * math.log(2 / (1 - level)) / n).sqrt() + bins / n
