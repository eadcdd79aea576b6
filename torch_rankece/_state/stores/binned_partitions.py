"""Compute log Σ exp(d / T) of a vocabulary at many temperatures, from a histogram of each row.

A logit's place is u = 1/4 - d, and its bin is the leading bits of that float32. Within a bin,
exp(d / T) is taken to be the straight line between the bin's edges, so each bin's count and sum
give all temperatures by one matrix product. The top logit lies on an edge, and so is exact.
On a CPU this is over twice as fast as the exponentials. It has not been timed on an accelerator.
"""

from functools import cache

import torch
from torch import Tensor

_FEWEST_CLASSES = 2**14  # A shorter row does not repay the work on its 6,656 bins.
_MOST_CLASSES = 2**22  # A longer row could overflow the packed counts.
_OFFSET = 0.25  # This keeps the bins near d = 0 from being needlessly narrow.
_OCTAVES = 13  # They reach d = -2048, which counts for nothing at the highest temperature.
_LOW_BITS = 14  # The other 9 of float32's 23 give 512 bins an octave, and errors near 1e-5.
_BINS = _OCTAVES << (23 - _LOW_BITS)
_FIRST = 0x3E800000  # These are the bits of 1/4.
_COUNT_BIT = 40  # One scatter adds up the count from this bit on, and the low bits below it.


def suits(d: Tensor) -> bool:
    """Return whether the histogram is the faster way for these rows."""
    return d.is_cpu and type(d) is Tensor and _FEWEST_CLASSES <= d.shape[1] <= _MOST_CLASSES


def log_partitions(d: Tensor, log2_temperatures: tuple[float, ...]) -> Tensor:
    """Return log Σ exp(d / T) as (temperatures, entries), for rows whose maximum is 0."""
    bits = torch.rsub(d.float(), _OFFSET).view(torch.int32).sub_(_FIRST)
    bits = bits.clamp_(max=(_BINS << _LOW_BITS) - 1).long()
    packed = bits.new_zeros(len(d), _BINS)
    packed.scatter_add_(
        1, bits >> _LOW_BITS, bits.bitwise_and_(2**_LOW_BITS - 1).add_(2**_COUNT_BIT)
    )
    counts, places = (packed >> _COUNT_BIT).float(), packed.bitwise_and_(2**_COUNT_BIT - 1).float()
    at_edge, slope = _lines(log2_temperatures)
    return torch.addmm(at_edge @ counts.T, slope, places.T).log_().to(d.dtype)


@cache
def _lines(log2_temperatures: tuple[float, ...]) -> tuple[Tensor, Tensor]:
    """Return exp(d / T) at each bin's first edge, and its change with a step of the low bits."""
    edge = torch.arange(_BINS + 1, dtype=torch.int32, device="cpu") << _LOW_BITS
    d = _OFFSET - (edge + _FIRST).view(torch.float32).double()
    exponent = d / 2 ** torch.tensor(log2_temperatures, dtype=torch.float64, device="cpu")[:, None]
    values = exponent.exp().where(exponent > -50, 0)  # Subnormal numbers would be slow.
    return values[:, :-1].float(), (values.diff() / 2**_LOW_BITS).float()
