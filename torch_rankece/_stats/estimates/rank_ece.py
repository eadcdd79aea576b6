"""Compute rankECE, equation (2.1) of Chatterjee and Barber, with ties as in their Remark F.1.

A tie has m samples, whose residuals r give S = Σ r and Q = Σ r². The mark ' means the next tie.
"""

import torch
from torch import Tensor

from ..._tally.chunks import at, dot
from ..._tally.tally import Tally
from ..._tally.window import Window


def within_ties(window: Window) -> Tensor:
    """Return Σ (S² - Q) / m."""
    return dot(at(window.residual_pairs), at(window.inverse_count))


def between_ties(window: Window) -> Tensor:
    """Return Σ (S / m)(S' / m')."""
    return dot(at(window.residual_mean), at(window.residual_mean, 1))


def neighbour_products(tally: Tally) -> Tensor:
    """Return T, which is n times rankECE."""
    if tally.repeated is tally:
        tally.prepare(within_ties, between_ties)
    return tally.repeated.total(within_ties) + tally.total(between_ties)


def rank_ece(tally: Tally) -> Tensor:
    """Return the mean product of neighbouring residuals, averaged over all orderings of ties."""
    return neighbour_products(tally) / tally.n


def break_ties(row: Tally, seed: int) -> Tally:
    """Return the row with a column for every sample, and ties in a seeded random order."""
    value, label = row.shuffled(seed)
    value, order = value.sort(stable=True)
    positives = label[order][None]
    count = torch.ones_like(positives, dtype=torch.int32)
    return Tally(value[None], count, positives, row.n, row.max_n, row.precision, max_repeated=0)
