"""rankECE."""

import torch
from torch import Tensor

from ..._tally.groups import Groups
from ..._tally.tally import Tally
from ..._tally.windows import at, dot


def within_ties(g: Groups) -> Tensor:
    """Σ (S² - Q) / m."""
    return dot(at(g.residual_pairs), at(g.inverse_count))


def between_groups(g: Groups) -> Tensor:
    """Σ (S / m)(S' / m')."""
    return dot(at(g.residual_mean), at(g.residual_mean, 1))


def neighbour_products(tally: Tally) -> Tensor:
    """T, which is n times rankECE."""
    if tally.ties is tally:
        tally.prepare(within_ties, between_groups)
    return tally.ties.total(within_ties) + tally.total(between_groups)


def rank_ece(tally: Tally) -> Tensor:
    """The mean product of neighbouring residuals, averaged over all orderings of ties."""
    return neighbour_products(tally) / tally.n


def break_ties(row: Tally, seed: int) -> Tally:
    """A row with a group for every sample, equal predictions being in a seeded random order."""
    value, label = row.shuffled(seed)
    value, order = value.sort(stable=True)
    positives = label[order][None]
    count = torch.ones_like(positives, dtype=torch.int32)
    return Tally(value[None], count, positives, row.n, row.max_n, row.precision, max_ties=0)
