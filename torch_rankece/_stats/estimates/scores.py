"""Plain means of the residuals."""

import torch
from torch import Tensor

from ..._tally.groups import Groups
from ..._tally.tally import Tally
from ..._tally.windows import at


def score_terms(g: Groups) -> Tensor:
    """Σ r and Σ r²."""
    return torch.stack([at(g.residual_sum).sum(1), at(g.residual_squares).sum(1)])


def bias(tally: Tally) -> Tensor:
    """The mean of z - y."""
    return -tally.total(score_terms)[0] / tally.n


def brier(tally: Tally) -> Tensor:
    """The mean of r²."""
    return tally.total(score_terms)[1] / tally.n
