"""Probabilities of exactly 0 or 1, which no temperature or shift could move.

A floor stands for each 0. In a binary problem a 1 is the other class's 0, and has a floor too.
"""

import sys

import torch
from torch import Tensor

# The stand-in for log 0 is below the logarithm of every float64, but is not taken for a mask.
LOG_ZERO = -1000.0
_BESIDE_ONE = 2.0**-25  # halfway from 1 to the nearest float32


def log(probabilities: Tensor) -> Tensor:
    return probabilities.clamp(min=0).log().clamp(min=LOG_ZERO)


def is_zero(log_p: Tensor, below: float = 0.9 * LOG_ZERO) -> Tensor:
    return log_p < below


def floor(log_p: Tensor, label: Tensor, share: Tensor) -> Tensor:
    """Return what stands for 0: a value for each of two classes, or one for all of more.

    The floor lies halfway to the nearest other prediction, or to chance if there is none. Among
    more classes it is at most the rate at which zeros came true, since a row can have many, and
    some stand for options that do not exist. The rows may have any offset.
    """
    classes, zero = log_p.shape[1], is_zero(log_p)
    certain = zero | (zero.sum(1, keepdim=True) == classes - 1)
    least = log_p.log_softmax(1).masked_fill_(certain, torch.inf).amin(0).cpu().double().exp()
    halfway = (least.where(least.isfinite(), 1 / classes) / 2).clamp(min=sys.float_info.min)
    if classes == 2:  # A floor that no 0 calls for must not flatten ordinary predictions.
        return halfway.where(zero.any(0).cpu(), halfway.clamp(max=_BESIDE_ONE))
    came_true = share @ zero.gather(1, label[:, None])[:, 0].double()
    rate = float((came_true / (share @ zero.sum(1).double())).nan_to_num(0))
    return halfway.amin(0, keepdim=True).clamp(max=min(rate, 0.5 / classes))
