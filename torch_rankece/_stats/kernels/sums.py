"""Compute the pair sum Σ_{g<h} w_g w_h k(z_h - z_g) in linear time, for sorted z and a kernel k.

Each function here that takes z returns a `PairSum`, which maps rows of weights w to their sums.
"""

import math
from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._tally.chunks import chunk_bounds, dot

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
