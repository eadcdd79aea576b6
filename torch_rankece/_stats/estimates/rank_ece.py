"""rankECE."""

import torch
from torch import Tensor

from ..._tally.tally import Groups, Tally
from ..._tally.windows import at, dot


def neighbour_products(g: Groups) -> Tensor:
    """T = Σ (S² - Q) / m + Σ (S / m)(S' / m'): n times rankECE."""
    within = dot(at(g.residual_pairs), at(g.inverse_count))
    return within + dot(at(g.residual_mean), at(g.residual_mean, 1))


def rank_ece(tally: Tally) -> Tensor:
    """The mean product of neighbouring residuals, averaged over all orderings of ties."""
    return tally.total(neighbour_products) / tally.n


def break_ties(row: Tally, seed: int) -> Tally:
    """A row with a group for every sample, equal predictions being in a seeded random order."""
    value, label = row.shuffled(seed)
    value, order = value.sort(stable=True)
    positives = label[order][None]
    count = torch.ones_like(positives)
    return Tally(value[None], count, positives, row.n, row.max_n, row.precision)
