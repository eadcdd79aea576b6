"""Decompose the Brier score, as Dimitriadis, Gneiting and Jordan (2021) do.

With B the Brier score and ẑ the isotonic fit of y on z, ties pooled,

    B(z) = [B(z) - B(ẑ)] - [B(ȳ) - B(ẑ)] + B(ȳ) = miscalibration - discrimination + uncertainty.
"""

import numpy as np
import torch
from scipy.optimize import isotonic_regression
from torch import Tensor

from ..._tally.tally import Tally
from .scores import brier


def decomposition(tally: Tally) -> dict[str, Tensor]:
    counts, positives = tally.count.cpu().numpy(), tally.positives.cpu().numpy()
    sums = torch.from_numpy(np.array(list(map(_squares, counts, positives))))
    isotonic, uncertainty = sums.to(tally.n.device, non_blocking=True).T / tally.n
    return {
        "brier": brier(tally),
        "miscalibration": (brier(tally) - isotonic).clamp(min=0),  # Only rounding is clamped.
        "discrimination": (uncertainty - isotonic).clamp(min=0),
        "uncertainty": uncertainty,
    }


def _squares(count: np.ndarray, positives: np.ndarray) -> tuple[float, float]:
    """Return n B(ẑ) and n B(ȳ) of one row. A block of m samples with mean p adds m p(1 - p)."""
    width = np.count_nonzero(count)
    if width == 0:
        return 0.0, 0.0
    count, positives = count[:width], positives[:width]
    fit = isotonic_regression(positives / count, weights=count)
    m, p = fit.weights, fit.x[fit.blocks[:-1]]
    mean = positives.sum() / m.sum()
    return m @ (p * (1 - p)), m.sum() * mean * (1 - mean)
