"""Compute the cumulants of T = n · rankECE under calibration, given the predictions.

A tie has m samples with the prediction z. Here v = z(1 - z), κ = v(1 - 2z), and ′ marks the next
tie. Padding has v = κ = 0.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._tally.chunks import at, dot
from .._tally.tally import Tally
from .._tally.window import Window


class Cumulants(NamedTuple):
    variance: Tensor
    third: Tensor  # This is the third cumulant without `jumps`.
    jumps: Tensor  # This part of the third cumulant comes from single rare pairs.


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


def exact(tally: Tally) -> Cumulants:
    return Cumulants(*tally.repeated.total(within_tie_terms)[:3] + tally.total(neighbour_terms))


def asymptotic(tally: Tally) -> Cumulants:
    """Return the cumulants for the asymptotic test, in which each tie stands in for its neighbour.

    The variance is Σ (2(m - 1)/m + 1/m²) v², and `third` is Σ 8(m - 1)(m - 2)/m² v³.
    """
    variance, third, jumps, _ = tally.repeated.total(within_tie_terms)
    v_squares, kappa_squares, _ = tally.total(paper_terms)
    return Cumulants(variance + v_squares, third, jumps + kappa_squares)


def neighbour_variances(tally: Tally) -> Tensor:
    """Return s = Σ v_(i) v_(i+1) over the sorted samples."""
    return tally.repeated.total(within_tie_terms)[3] + tally.total(paper_terms)[2]
