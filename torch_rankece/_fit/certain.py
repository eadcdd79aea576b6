"""Probabilities of exactly 0 or 1, which no temperature or shift could move.

Each 0 is raised halfway to the nearest other prediction. In a binary problem a 1 is the other
class's 0, and so is lowered likewise.
"""

import torch
from torch import Tensor

# This stands for log 0. It is below the logarithm of every float64, but is not taken for a mask.
LOG_ZERO = -1000.0
_ZERO_BELOW = -900.0


def log(probabilities: Tensor) -> Tensor:
    return probabilities.clamp(min=0).log().clamp(min=LOG_ZERO)


def is_zero(log_p: Tensor) -> Tensor:
    return log_p < _ZERO_BELOW


def floor(log_p: Tensor) -> Tensor:
    """Return what stands for 0: a value for each of two classes, or one for all of more.

    The rows may have any offset. If all of them are certain, chance is the nearest prediction.
    """
    classes = log_p.shape[1]
    zero = is_zero(log_p)
    certain = zero | (zero.sum(1, keepdim=True) == classes - 1)
    least = log_p.log_softmax(1).masked_fill_(certain, torch.inf).amin(0).cpu().double().exp()
    least = least if classes == 2 else least.amin(0, keepdim=True)
    return least.where(least.isfinite(), 1 / classes) / 2


def raised(log_p: Tensor, floor: Tensor) -> Tensor:
    """Put the floor in place of each 0, and take as much from the rest of its row."""
    zero = is_zero(log_p)
    taken = torch.where(zero, floor.to(log_p), 0).amax(-1, keepdim=True)
    rest = log_p - log_p.logsumexp(-1, keepdim=True) + (-taken).log1p()
    return torch.where(zero, floor.log().to(log_p), rest)
