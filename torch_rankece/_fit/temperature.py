"""Find the multiclass temperature with the least log loss (Guo et al. 2017)."""

from typing import Literal, NamedTuple

import numpy as np
import torch
from scipy.interpolate import make_interp_spline
from scipy.optimize import brentq
from torch import Tensor

from .._state.softmax_loss import LOG2_TEMPERATURES, SoftmaxSums

MAX_TEMPERATURE = 32.0  # The least temperature is its inverse.

Outcome = Literal["fitted", "all right", "no better than chance", "beyond the range"]
BEYOND_THE_RANGE = (
    f"The best temperature lies outside the range from 1/{MAX_TEMPERATURE:g} to "
    f"{MAX_TEMPERATURE:g}, so the nearer end is given. Check that the labels belong to these "
    "predictions. If they do, divide the model's logits by that number, and fit again."
)


class BestTemperature(NamedTuple):
    temperature: float
    log_loss: float
    scaled_log_loss: float
    outcome: Outcome


def fit(sums: SoftmaxSums) -> BestTemperature:
    """Fit T from sums on the CPU. The loss is convex in 1 / T, so it has at most one minimum."""

    def mean(total: Tensor) -> Tensor:
        return total / sums.weight

    label_logit, mean_logit = float(mean(sums.label_logit)), float(mean(sums.mean_logit))
    nodes = np.log(2) * np.array(LOG2_TEMPERATURES[::-1])
    log_partition = make_interp_spline(nodes, torch.flip(mean(sums.log_partition), [0]), k=7)

    def loss(log_t: float) -> float:
        return max(float(log_partition(log_t) - label_logit * np.exp(-log_t)), 0)

    def slope(log_t: float) -> float:
        return float(log_partition(log_t, 1) + label_logit * np.exp(-log_t))

    end = np.log(MAX_TEMPERATURE)
    outcome: Outcome
    if label_logit <= mean_logit:  # The loss then falls all the way to T = ∞.
        log_t, outcome = 0, "no better than chance"
    elif label_logit == 0:  # The loss then falls all the way to T = 0.
        log_t, outcome = 0, "all right"
    elif slope(-end) < 0 < slope(end):
        log_t, outcome = brentq(slope, -end, end, xtol=1e-13), "fitted"
    else:
        log_t, outcome = end if slope(end) <= 0 else -end, "beyond the range"
    return BestTemperature(float(np.exp(log_t)), loss(0), loss(log_t), outcome)
