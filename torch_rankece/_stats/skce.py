"""Estimate and test the squared kernel calibration error of Widmann et al. (2019).

It is the mean of h_ij = 2 r_i r_j k(z_i - z_j), for predictions z, residuals r and a kernel k.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.special import log_ndtr
from typing_extensions import Unpack

from .._inputs.conversion import Values
from .._inputs.options import (
    Options,
    SharedOptions,
    check_choice,
    check_resamples,
    check_seed,
    with_option_docs,
)
from .._state.chunks import chunk_bounds, dot
from .._state.tally import Tally
from .measure import CalibrationTestResult, Tallied, TallyMeasure, TestOutcome, evaluate_rows
from .null import DEFAULT_RESAMPLES, binomial, counted_log_pvalue, draws_by_round, seeded_generator

Kernel = Literal["laplace", "gaussian"]


class Quadratic:
    """Estimate the SKCE of one row as the mean of h over all pairs of distinct samples."""

    def __init__(self, row: Tally, kernel: Kernel, bandwidth: Tensor) -> None:
        self._row, self._ties = row, row.as_window()
        summation = laplace if kernel == "laplace" else gaussian
        self._pair_sum = summation(self._ties.value[0], bandwidth)
        self._observed = self._ordered_pairs(self._ties.residual_sum)
        self.estimate = 2 * self._observed / (row.n * (row.n - 1))

    def _ordered_pairs(self, residual_sum: Tensor) -> Tensor:
        tied = (residual_sum.square() - self._ties.residual_squares).sum(1)
        return tied + 2 * self._pair_sum(residual_sum)

    def log_pvalue(self, draws: int, seed: int) -> Tensor:
        """Return the log p-value of a bootstrap that gives each residual a random sign."""
        window, device, width = self._ties, self._row.n.device, self._row.value.shape[1]
        rng, half = seeded_generator(seed, device), window.value.new_full((1, 1), 0.5)
        single = width == self._row.max_n

        def signs(count: Tensor, size: int) -> Tensor:
            return 2 * binomial(count, half, size, single, rng) - count

        threshold = self._observed - 1e-12 * window.residual_squares.sum()
        as_extreme = torch.zeros_like(threshold)
        for size in draws_by_round(draws, width, device):
            above, below = (
                signs(window.positives, size),
                signs(window.count - window.positives, size),
            )
            drawn = self._ordered_pairs(above * window.complement - below * window.value)
            as_extreme += (drawn >= threshold).sum()
        return counted_log_pvalue(as_extreme, draws)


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


# Compute the pair sum Σ_{g<h} w_g w_h k(z_h - z_g) in linear time, for sorted z and a kernel k.
#
# Each function here that takes z returns a `PairSum`, which maps rows of weights w to their sums.


PairSum = Callable[[Tensor], Tensor]

_VANISHES = 39.0  # Beyond this many bandwidths, the Gaussian kernel underflows.
_BAND = 32  # Pairs are summed directly if the kernel vanishes this many points apart.
# With this many Taylor terms, and this many boxes on each side, a pair's error is near 1e-15.
_ORDER, _NEAR_BOXES = 20, 11


def laplace(z: Tensor, bandwidth: Tensor) -> PairSum:
    """Return the pair sum for k = exp(-√2 |Δ| / b), which factorises, so runs merge two by two."""

    def kernel(distance: Tensor) -> Tensor:
        return distance.div_(bandwidth).mul_(-math.sqrt(2)).exp_()

    def pair_sum(weights: Tensor) -> Tensor:
        total = weights.new_zeros(len(weights))
        # Each run of points keeps its two ends, and Σ w k(distance to that end) for each end.
        low, high, from_low, from_high = z, z, weights, weights
        while len(low) > 1:
            if len(low) % 2:
                low, high = torch.cat([low, high[-1:]]), torch.cat([high, high[-1:]])
                from_low, from_high = pad(from_low, (0, 1)), pad(from_high, (0, 1))
            total += dot(from_high[:, ::2] * kernel(low[1::2] - high[::2]), from_low[:, 1::2])
            from_low = from_low[:, ::2].addcmul(from_low[:, 1::2], kernel(low[1::2] - low[::2]))
            shift = kernel(high[1::2] - high[::2])
            from_high = from_high[:, 1::2].addcmul(from_high[:, ::2], shift)
            low, high = low[::2], high[1::2]
        return total

    return pair_sum


def gaussian(z: Tensor, bandwidth: Tensor) -> PairSum:
    """Return the pair sum for k = exp(-Δ² / 2b²), by Taylor expansion if points are crowded."""
    crowded = len(z) > _BAND and bool((z[_BAND:] - z[:-_BAND]).min() < _VANISHES * bandwidth)
    return _expanded(z, bandwidth) if crowded else _banded(z, bandwidth)


def _banded(z: Tensor, bandwidth: Tensor) -> PairSum:
    def pair_sum(weights: Tensor) -> Tensor:
        total = weights.new_zeros(len(weights))
        for lag in range(1, min(_BAND, len(z))):
            kernel = (z[lag:] - z[:-lag]).div_(bandwidth).square_().mul_(-0.5).exp_()
            total += dot(weights[:, lag:] * kernel, weights[:, :-lag])
        return total

    return pair_sum


def _expanded(z: Tensor, bandwidth: Tensor) -> PairSum:
    """Return the pair sum by the fast Gauss transform, from moments of boxes a bandwidth wide."""
    # Shortening the gaps that the kernel cannot bridge keeps x precise at any bandwidth.
    x = pad(z.diff().div_(bandwidth).clamp_(max=_NEAR_BOXES + 2).cumsum(0), (1, 0))
    position = x.floor()
    offset = x.sub_(position).sub_(0.5)
    position, box, size = position.unique_consecutive(return_inverse=True, return_counts=True)
    shared, ends = (size > 1).double(), size.cumsum(0)
    couplings = _couplings().to(z.device)

    def pair_sum(weights: Tensor) -> Tensor:
        moments = weights.new_zeros(_ORDER, len(weights), len(position))
        for start, stop in chunk_bounds(len(weights), len(z), z.device):
            terms = weights.new_empty(_ORDER, len(weights), stop - start)
            terms[0] = weights[:, start:stop]
            for p in range(1, _ORDER):
                torch.mul(terms[p - 1], offset[start:stop], out=terms[p])
            # A box's points are consecutive, so its sums are differences of running sums.
            first, last = box[[start, stop - 1]].tolist()
            running = terms.cumsum_(2)[..., ends[first : last + 1].clamp(max=stop) - start - 1]
            moments[..., first : last + 1] += pad(running, (1, 0)).diff()
        moments = moments.permute(1, 2, 0).contiguous()
        # A point alone in its box has only its own term there, which is skipped, not subtracted.
        inside = ((moments @ couplings[0]) * moments).sum(2) @ shared
        total: Tensor = (inside - weights.square() @ shared[box]) / 2
        for distance in range(1, _NEAR_BOXES + 1):
            other = torch.searchsorted(position, position + distance).clamp(max=len(position) - 1)
            found = (position[other] == position + distance).double()
            total += ((moments @ couplings[distance]) * moments[:, other]).sum(2) @ found
        return total

    return pair_sum


@cache
def _couplings() -> Tensor:
    """Return c[d, p, q], the Taylor coefficient of s^p t^q in exp(-(d + t - s)² / 2)."""
    tables = []
    for d in range(_NEAR_BOXES + 1):
        derivative = [math.exp(-d * d / 2), -d * math.exp(-d * d / 2)]
        for k in range(1, 2 * _ORDER):  # The derivatives follow Hermite's recurrence.
            derivative.append(-d * derivative[k] - k * derivative[k - 1])
        scale = [1 / math.factorial(p) for p in range(_ORDER)]
        orders = list(enumerate(scale))
        tables.append(
            [[(-1) ** p * a * b * derivative[p + q] for q, b in orders] for p, a in orders]
        )
    return torch.tensor(tables, dtype=torch.float64, device="cpu")


_EXACT_UP_TO = 2**14  # The median is exact for up to this many distinct predictions.
_QUANTILES = 2**12
_ONE = 0x3FF0000000000000  # the bits of 1.0 in float64


def median_distance(row: Tally) -> Tensor:
    """Return the median of |z_i - z_j| over one row's pairs i < j, or 1 if that median is zero."""
    z, count = row.value[0], row.count[0]
    if len(z) > _EXACT_UP_TO:  # Evenly spaced quantiles stand in for the predictions.
        steps = torch.arange(_QUANTILES, dtype=torch.float64, device=z.device) + 0.5
        ranks = (steps * (row.max_n / _QUANTILES)).long()
        z = z[torch.searchsorted(count.cumsum(0), ranks, right=True)]
        count = torch.ones_like(ranks)
    z, count = z.double(), count.double()
    below = count.cumsum(0)
    pairs, tied = below[-1] * (below[-1] - 1) / 2, (count * (count - 1)).sum() / 2
    middle = torch.stack([((pairs + 1) / 2).floor(), (pairs / 2).floor() + 1])

    def last_within(bits: Tensor) -> Tensor:
        """Index the last prediction within a distance above each, given as a float64's bits."""
        return torch.searchsorted(z, z + bits.view(torch.float64)[:, None], right=True) - 1

    # Bisect on the bits of the distance, so that tiny distances are found as precisely as others.
    low = torch.zeros_like(middle, dtype=torch.int64)
    high = low + _ONE
    for _ in range(42):
        guess = (low + high) // 2
        enough = tied + (below[last_within(guess)] - below) @ count >= middle
        low, high = low.where(enough, guess), guess.where(enough, high)
    median = (z[last_within(high)] - z).amax(1).mean()
    return median.where(median > 0, 1)


Estimator = Literal["quadratic", "linear"]
Bandwidth = float | Literal["median"]


@dataclass(frozen=True)
class KernelMeasure(TallyMeasure):
    kernel: Kernel
    estimator: Estimator
    bandwidth: Bandwidth
    n_resamples: int | None
    seed: int

    def __post_init__(self) -> None:
        check_choice("kernel", self.kernel, get_args(Kernel))
        check_choice("estimator", self.estimator, get_args(Estimator))
        check_resamples(self.n_resamples)
        check_seed(self.seed)
        width: Any = self.bandwidth
        number = isinstance(width, Real) and not isinstance(width, bool)
        if not (0 < float(width) < np.inf if number else width == "median"):
            raise ValueError(f"bandwidth must be 'median' or a positive number; got {width!r}.")

    def value(self, samples: Tallied) -> Tensor:
        results = evaluate_rows(samples, lambda x: {"value": self._fit(x).estimate}, ("value",))
        return results.mean("value")

    def result(self, samples: Tallied) -> TestOutcome:
        draws = int(self.n_resamples or DEFAULT_RESAMPLES)

        def test(row: Tally) -> dict[str, Tensor]:
            fit = self._fit(row)
            if isinstance(fit, Linear):
                return {"value": fit.estimate, "log_p": fit.log_pvalue()}
            return {"value": fit.estimate, "log_p": fit.log_pvalue(draws, int(self.seed))}

        denominator = draws + 1 if self.estimator == "quadratic" else None
        return evaluate_rows(samples.independent(), test, ("value", "log_p")).test(denominator)

    def _fit(self, row: Tally) -> Quadratic | Linear:
        if self.bandwidth == "median":
            bandwidth = median_distance(row)
        else:
            bandwidth = row.n.new_full((), float(self.bandwidth))
        if self.estimator == "quadratic":
            return Quadratic(row, self.kernel, bandwidth)
        return Linear(row, self.kernel, bandwidth, int(self.seed))


@with_option_docs
def skce(
    preds: Values,
    target: Values,
    *,
    kernel: Kernel = "laplace",
    estimator: Estimator = "quadratic",
    bandwidth: Bandwidth = "median",
    seed: int = 0,
    **options: Unpack[SharedOptions],
) -> Tensor:
    """Estimate the squared kernel calibration error, the mean of 2 r_i r_j k(z_i - z_j).

    Here z are the predictions, r = y - z the residuals, and k the kernel. The estimators are those
    of Widmann et al. (2019).

    Args:
        kernel: "laplace", `exp(-√2 |Δ| / b)`, or "gaussian", `exp(-Δ² / 2b²)`.
        estimator: "quadratic" uses all pairs, "linear" disjoint random ones. Both take O(n) memory.
        bandwidth: b, or the "median" distance between predictions (1 if that is zero). Beyond
            16,384 distinct predictions the median is taken over 4,096 quantiles.
        seed: Fixes the linear estimator's pairs.
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> skce([0.25, 0.25, 0.25], [1, 1, 1])
        tensor(1.1250, dtype=torch.float64)
    """
    measure = KernelMeasure(kernel, estimator, bandwidth, None, seed)
    return measure.value(measure.samples(Options.of("skce", options), preds, target))


@with_option_docs
def skce_test(
    preds: Values,
    target: Values,
    *,
    kernel: Kernel = "laplace",
    estimator: Estimator = "quadratic",
    bandwidth: Bandwidth = "median",
    n_resamples: int | None = None,
    seed: int = 0,
    **options: Unpack[SharedOptions],
) -> CalibrationTestResult:
    """Test calibration with the squared kernel calibration error of Widmann et al. (2019).

    The quadratic estimator is tested by a multiplier bootstrap, and the linear one by a normal
    approximation.

    Args:
        kernel: "laplace" or "gaussian".
        estimator: "quadratic" uses all pairs, "linear" disjoint random ones.
        bandwidth: A number, or the "median" distance between predictions.
        n_resamples: The number of bootstrap draws; 999 by default.
        seed: Fixes the bootstrap or the pairs. The global generator is not used.
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> skce_test([0.9] * 100, [1, 0] * 50).pvalue
        tensor(0.0010, dtype=torch.float64)
    """
    measure = KernelMeasure(kernel, estimator, bandwidth, n_resamples, seed)
    samples = measure.samples(Options.of("skce_test", options), preds, target)
    return CalibrationTestResult(*measure.result(samples))
