"""Estimate and test the squared kernel calibration error of Widmann et al. (2019).

It is the mean of h_ij = 2 r_i r_j k(z_i - z_j), for predictions z, residuals r and a kernel k.
"""

import math
from typing import Literal

import torch
from torch import Tensor
from torch.special import log_ndtr

from ..._tally.tally import Tally
from .. import resampling
from . import sums

Kernel = Literal["laplace", "gaussian"]


class Quadratic:
    """Estimate the SKCE of one row as the mean of h over all pairs of distinct samples."""

    def __init__(self, row: Tally, kernel: Kernel, bandwidth: Tensor) -> None:
        self._row, self._ties = row, row.as_window()
        summation = sums.laplace if kernel == "laplace" else sums.gaussian
        self._pair_sum = summation(self._ties.value[0], bandwidth)
        self._observed = self._ordered_pairs(self._ties.residual_sum)
        self.estimate = 2 * self._observed / (row.n * (row.n - 1))

    def _ordered_pairs(self, residual_sum: Tensor) -> Tensor:
        tied = (residual_sum.square() - self._ties.residual_squares).sum(1)
        return tied + 2 * self._pair_sum(residual_sum)

    def log_pvalue(self, draws: int, seed: int) -> Tensor:
        """Return the log p-value of a bootstrap that gives each residual a random sign."""
        window, device, width = self._ties, self._row.n.device, self._row.value.shape[1]
        rng, half = resampling.generator(seed, device), window.value.new_full((1, 1), 0.5)
        single = width == self._row.max_n

        def signs(count: Tensor, size: int) -> Tensor:
            return 2 * resampling.binomial(count, half, size, single, rng) - count

        threshold = self._observed - 1e-12 * window.residual_squares.sum()
        as_extreme = torch.zeros_like(threshold)
        for size in resampling.rounds(draws, width, device):
            above, below = (
                signs(window.positives, size),
                signs(window.count - window.positives, size),
            )
            drawn = self._ordered_pairs(above * window.complement - below * window.value)
            as_extreme += (drawn >= threshold).sum()
        return resampling.log_pvalue(as_extreme, draws)


class Linear:
    """Estimate the SKCE of one row as the mean of h over disjoint pairs from a seeded shuffle."""

    def __init__(self, row: Tally, kernel: Kernel, bandwidth: Tensor, seed: int) -> None:
        z, y = (x[: row.max_n // 2 * 2].double().reshape(2, -1) for x in row.shuffled(seed))
        distance = (z[0] - z[1]).abs() / bandwidth
        exponent = math.sqrt(2) * distance if kernel == "laplace" else distance.square() / 2
        self._h = 2 * (y - z).prod(0) * (-exponent).exp()
        self.estimate = self._h.mean().reshape(1)

    def log_pvalue(self) -> Tensor:
        """Return the normal test's log p-value, with the variance taken about the null mean, 0."""
        norm = self._h.norm()
        return torch.where(norm > 0, log_ndtr(-self._h.sum() / norm), 0).reshape(1)
