"""The laws of statistics under calibration: cumulants, tails, draws and Holm's adjustment."""

from collections.abc import Iterator
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import gammaincc, log_ndtr

from .._budgets import draws_at_once
from .._state.chunks import at, dot
from .._state.tally import Tally, Window

# Compute the cumulants of T = n · rankECE under calibration, given the predictions.
#
# A tie has m samples with the prediction z. Here v = z(1 - z), κ = v(1 - 2z), and ′ marks the next
# tie. Padding has v = κ = 0.


class Cumulants(NamedTuple):
    variance: Tensor
    third: Tensor  # the third cumulant without `jumps`
    jumps: Tensor  # the part of the third cumulant that comes from single rare pairs


def within_tie_terms(window: Window) -> Tensor:
    """Return the fields of `Cumulants` for the pairs within ties, and Σ (m - 1) v²."""
    m, inverse, v = at(window.count), at(window.inverse_count), at(window.variance)
    others = m - 1
    pairs = v.square().mul_(others)
    variance = 2 * dot(pairs, inverse)
    third = 8 * dot((m - 2).mul_(pairs).mul_(inverse), at(window.variance_of_mean))
    jumps = 4 * dot(others.mul_(at(window.skew)), at(window.skew_of_mean))
    return torch.stack([variance, third, jumps, pairs.sum(1)])


def paper_terms(window: Window) -> Tensor:
    """Return Σ (v/m)², Σ (κ/m²)² and Σ v v′."""
    v, kappa = at(window.variance_of_mean), at(window.skew_of_mean)
    return torch.stack(
        [dot(v, v), dot(kappa, kappa), dot(at(window.variance), at(window.variance, 1))]
    )


def neighbour_terms(window: Window) -> Tensor:
    """Return the fields of `Cumulants` for the pairs between neighbouring ties."""
    v, kappa = window.variance_of_mean, window.skew_of_mean
    pairs = (window.variance - v).mul_(v)  # (m - 1) (v/m)²
    straddling = dot(at(pairs), at(v, 1)) + dot(at(v), at(pairs, 1))
    return torch.stack([dot(at(v), at(v, 1)), 6 * straddling, dot(at(kappa), at(kappa, 1))])


def exact_cumulants(tally: Tally) -> Cumulants:
    return Cumulants(*tally.repeated.total(within_tie_terms)[:3] + tally.total(neighbour_terms))


def asymptotic_cumulants(tally: Tally) -> Cumulants:
    """Return the cumulants for the asymptotic test, in which each tie stands in for its neighbour.

    The variance is Σ (2(m - 1)/m + 1/m²) v², and `third` is Σ 8(m - 1)(m - 2)/m² v³.
    """
    variance, third, jumps, _ = tally.repeated.total(within_tie_terms)
    v_squares, kappa_squares, _ = tally.total(paper_terms)
    return Cumulants(variance + v_squares, third, jumps + kappa_squares)


def neighbour_variances(tally: Tally) -> Tensor:
    """Return s = Σ v_(i) v_(i+1) over the sorted samples."""
    return tally.repeated.total(within_tie_terms)[3] + tally.total(paper_terms)[2]


_NORMAL_BELOW_SKEW = 1e-5
_UNDERFLOW = 1e-280


def log_pearson_tail(statistic: Tensor, variance: Tensor, third: Tensor) -> Tensor:
    """Return log P(X ≥ statistic) for the Pearson III (shifted gamma) law with these cumulants.

    X has mean 0, and is always 0 if it has no variance. Without positive skew the normal law is
    used: the mirrored gamma would end at a finite point and call everything beyond it impossible.
    """
    deviation = variance.sqrt()
    score, skew = statistic / deviation, third / variance / deviation
    skewed = skew > _NORMAL_BELOW_SKEW
    shape = (2 / skew.where(skewed, 1)).square().clamp(min=1e-300)
    x = (shape + score.nan_to_num() * shape.sqrt()).clamp(0, 1e300)
    log_p = _log_gamma_tail(shape, x).where(skewed, log_ndtr(-score))
    certain = torch.zeros_like(log_p).masked_fill(statistic > 0, -torch.inf)
    return log_p.where(variance > 0, certain).clamp(max=0)


def _log_gamma_tail(shape: Tensor, x: Tensor) -> Tensor:
    direct = gammaincc(shape, x)
    # Where `gammaincc` underflows, a few terms of Legendre's continued fraction give the tail.
    fraction = x + 9 - shape
    for k in 4, 3, 2, 1:
        fraction = x + (2 * k - 1) - shape - k * (k - shape) / fraction
    far = shape * x.log() - x - shape.lgamma() - fraction.log()
    return far.where((direct < _UNDERFLOW) & (x > shape + 1), direct.clamp(min=1e-308).log())


DEFAULT_RESAMPLES = 999


def seeded_generator(seed: int, device: torch.device) -> torch.Generator:
    """Return a seeded generator of its own, so that the user's global one is never touched."""
    return torch.Generator(device).manual_seed(seed)


def draws_by_round(draws: int, width: int, device: torch.device) -> Iterator[int]:
    """Split draws of `width` values each into rounds of bounded memory."""
    step = draws_at_once(width, device)
    return (min(step, draws - done) for done in range(0, draws, step))


def binomial(count: Tensor, p: Tensor, draws: int, single: bool, rng: torch.Generator) -> Tensor:
    """Draw `draws` rows of binomial variates. `single` promises counts of 0 or 1, for speed."""
    shape = (draws, count.shape[1])
    if single:
        return (torch.rand(shape, generator=rng, dtype=p.dtype, device=p.device) < p) * count
    return torch.binomial(count.double().expand(shape), p.double().expand(shape), generator=rng)


def counted_log_pvalue(as_extreme: Tensor, draws: int) -> Tensor:
    """Return the log p-value, counting the observed sample as a draw so that the test is exact."""
    return ((as_extreme.double() + 1) / (draws + 1)).log().reshape(1)


def normal_quantile(level: float) -> float:
    """Return the q for which a standard normal lies between -q and q with this probability."""
    return -NormalDist().inv_cdf((1 - level) / 2)


def holm(p: Tensor) -> Tensor:
    """Adjust the p-values of m tests that are made at once, by Holm's method (1979).

    The i-th smallest becomes max over j ≤ i of (m - j + 1) p_(j). The results are at most 1. A NaN
    stays NaN and does not count as a test.
    """
    ascending, order = p.nan_to_num(torch.inf).sort()
    remaining = (~p.isnan()).sum() - torch.arange(len(p), device=p.device)
    adjusted = (remaining.clamp(min=1) * ascending).cummax(0).values.clamp(max=1)
    return torch.empty_like(p).scatter(0, order, adjusted).where(~p.isnan(), torch.nan)
