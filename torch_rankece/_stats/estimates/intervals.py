"""Compute confidence intervals for rankECE and binned ECE."""

import math
from statistics import NormalDist
from typing import Literal, TypeVar

import torch
from torch import Tensor

from ..._inputs.batch.conversion import tensor_without_wait
from ..._tally.chunks import at, dot
from ..._tally.tally import Tally
from ..._tally.window import Window
from .. import null
from .rank_ece import between_ties, rank_ece, within_ties
from .scores import score_terms

IntervalMethod = Literal["asymptotic", "finite"]
_Size = TypeVar("_Size", float, Tensor)
_LARGE = 4  # A tie of so many samples or more counts as large.


def pair_variance(tally: Tally) -> tuple[Tensor, Tensor]:
    """Return Σ a_ij² r_i² r_j² over the pairs within ties, and over those between neighbours."""
    return tally.repeated.total(tied_squares), tally.total(neighbouring_squares)


def tied_squares(window: Window) -> Tensor:
    return 2 * dot(
        at(window.residual_squares**2 - window.residual_fourths()), at(window.inverse_count) ** 2
    )


def neighbouring_squares(window: Window) -> Tensor:
    link = window.mean_square * window.inverse_count
    return dot(at(link), at(link, 1))


def _signal_weights(m: _Size) -> tuple[_Size, _Size]:
    """Return the weights of s μ² and of μ⁴ in the variance, for a tie of m samples."""
    w = (1 - 1 / m) ** 2 + 1  # 2(m - 1)/m + 1/m²
    return 4 * m - 2 * w, w - 3 * m


# This lists both weights for each size from 0 to `_LARGE`. Padding and large ties get zeros.
_SMALL_TIE_WEIGHTS = [0, 0, *(x for m in range(1, _LARGE) for x in _signal_weights(m)), 0, 0]


def small_tie_signal(window: Window) -> Tensor:
    """Return the small ties' share of the signal in the variance of T = Σ_{i<j} a_ij r_i r_j.

    With μ = E[r | z] and s = E[r² | z], and w a tie's share of Σ a_ij²,

        Var T + n rankECE² ≈ Σ a_ij² s_i s_j + Σ_ties (4m - 2w) s μ² + (w - 3m) μ⁴.

    A tie of four or more has unbiased estimates of s μ² and μ⁴ of its own. A smaller one borrows
    its neighbours' residuals. Without ties m = w = 1, and with P_i = r_i r_(i+1) this is
    Σ P_i² + 2 Σ P_i P_(i+1) - 2 Σ P_i P_(i+2).
    """
    mu, m = window.residual_mean, at(window.integer_count).clamp(max=_LARGE).long()
    weights = tensor_without_wait(_SMALL_TIE_WEIGHTS, mu.dtype, mu.device).view(-1, 2).T
    of_s, of_mu2 = (weight.expand(len(m), -1).gather(1, m) for weight in weights)
    over_mu2 = of_s.mul_(at(window.mean_square)).addcmul_(of_mu2.mul_(at(mu)), at(mu, 2))
    return dot(over_mu2.mul_(at(mu, -1)), at(mu, 1))


def large_tie_signal(window: Window) -> Tensor:
    """Return the large ties' share of the signal in Var T, and the labels' spread within ties."""
    m, squares, pairs = at(window.count), at(window.residual_squares), at(window.residual_pairs)
    cubes, fourths = at(torch.sub(*window.signed_cubes())), at(window.residual_fourths())
    square_pairs = squares.square() - fourths  # Σ r_i² r_j²
    triples = squares * pairs - 2 * (cubes * at(window.residual_sum) - fourths)  # Σ r_i² r_j r_k
    quadruples = pairs.square() - 4 * triples - 2 * square_pairs
    per_triple = (m - 3).clamp(0, 1) / (m * (m - 1) * (m - 2)).clamp(min=1)  # Small ties get 0.
    of_s, of_mu2 = _signal_weights(m.clamp(min=1))
    large = dot(of_s * triples + of_mu2 * quadruples / (m - 3).clamp(min=1), per_triple)
    # The spread is Σ (m - 1) Var(y | z), weighted by s since the noisy ties matter most.
    spread = dot(
        at((window.count - window.positives) * window.positives),
        at(window.mean_square * window.inverse_count),
    )
    return torch.stack([large, spread])


# The asymptotic interval needs these totals over the ties of two or more, and over all ties.
REPEATED_TERMS = within_ties, tied_squares, large_tie_signal, null.within_tie_terms
TERMS = between_ties, neighbouring_squares, small_tie_signal, null.paper_terms, score_terms


def rank_ece_interval(tally: Tally, level: float, method: IntervalMethod) -> tuple[Tensor, Tensor]:
    if method == "asymptotic":
        tally.repeated.prepare(*REPEATED_TERMS)
        tally.prepare(*TERMS)
    estimate, n = rank_ece(tally), tally.n
    if method == "finite":
        half = (81 * math.log(2 / (1 - level)) / (32 * n)).sqrt()
        return estimate - half, estimate + half
    within, between = pair_variance(tally)
    large, spread = tally.repeated.total(large_tie_signal)
    variance = within + between + tally.total(small_tie_signal) + large - n * estimate**2
    variance = torch.maximum(variance, within + between / 4)  # Its estimate can be negative.
    quantile = -NormalDist().inv_cdf((1 - level) / 2)

    # With large ties T is like a noncentral chi-square, whose variance grows by `slope` with each
    # unit of its mean, so the interval is taken on the square-root scale, where it is constant.
    # This is exact for a single tie. Without ties the slope is 0, which leaves ± quantile · sd.
    slope = (4 * spread / tally.total(score_terms)[1]).nan_to_num(0)
    deviation = (variance + slope**2 / 8).sqrt()
    above = quantile * (deviation + quantile * slope / 4)
    below = distance_below(deviation, slope, quantile)

    # With rare events T counts a few neighbouring pairs of them, and seeing none does not make it
    # certain. Like Wilson's interval at a count of 0, allow for quantile² unseen pairs above, and
    # below for the variance that the predictions themselves imply.
    implied, _, jumps = null.asymptotic(tally)  # One such pair adds jumps / implied.
    unseen = quantile**2 * (jumps / implied).nan_to_num(0)
    below = below.where(above >= unseen, below.maximum(quantile * implied.sqrt()))
    return estimate - below / n, estimate + above.maximum(unseen) / n


def distance_below(deviation: Tensor, slope: Tensor, quantile: float) -> Tensor:
    """Return the distance to the lower end, `quantile` deviations down on the square-root scale."""
    step = (deviation / slope).nan_to_num(0).clamp(max=quantile / 2)
    return step * (2 * deviation - step * slope)


def binned_half_width(n: Tensor, bins: Tensor, level: float) -> Tensor:
    """Add Chatterjee and Barber's bounds on the noise (Proposition 4.1) and bias (Lemma 4.1)."""
    return (18 * math.log(2 / (1 - level)) / n).sqrt() + bins / n
