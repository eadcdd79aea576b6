"""Compute the bias and the Brier score, which are plain means over the residuals r = y - z."""

import torch
from torch import Tensor

from ..._tally.chunks import at
from ..._tally.tally import Tally
from ..._tally.window import Window


def score_terms(window: Window) -> Tensor:
    """Return Σ r and Σ r²."""
    return torch.stack([at(window.residual_sum).sum(1), at(window.residual_squares).sum(1)])


def bias(tally: Tally) -> Tensor:
    """Return the mean of z - y."""
    return -tally.total(score_terms)[0] / tally.n


def brier(tally: Tally) -> Tensor:
    """Return the mean of r²."""
    return tally.total(score_terms)[1] / tally.n
