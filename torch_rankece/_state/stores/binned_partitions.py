"""log Σ exp(d / T) of very many classes at many temperatures, from one histogram of each row.

A logit's place is u = 1/4 - d, and its bin is the leading bits of that float32. Within a bin,
exp(d / T) is taken to be the straight line between the bin's edges, so each bin's count and sum
give all temperatures by one matrix product. The top logit lies on an edge, and so is exact.
"""

from functools import cache

import torch
from torch import Tensor

_OFFSET = 0.25  # keeps the bins near d = 0 from being needlessly narrow
_OCTAVES = 13  # up to d = -2048, which is nothing even at the highest temperature
_LOW_BITS = 14  # of float32's 23, which leaves 512 bins an octave and errors near 1e-5
_BINS = _OCTAVES << (23 - _LOW_BITS)
_FIRST = 0x3E800000  # the bits of 1/4
_COUNT_BIT = 40  # one scatter adds up both: the count from this bit on, and the low bits below it


def log_partitions(d: Tensor, log2_temperatures: tuple[float, ...]) -> Tensor:
    """As (temperatures, entries), from rows on the CPU whose maximum is 0."""
    bits = torch.rsub(d.float(), _OFFSET).view(torch.int32).sub_(_FIRST)
    bits = bits.clamp_(max=(_BINS << _LOW_BITS) - 1).long()
    packed = bits.new_zeros(len(d), _BINS)
    packed.scatter_add_(
        1, bits >> _LOW_BITS, bits.bitwise_and_(2**_LOW_BITS - 1).add_(2**_COUNT_BIT)
    )
    counts, places = (packed >> _COUNT_BIT).float(), packed.bitwise_and_(2**_COUNT_BIT - 1).float()
    at_edge, slope = _lines(log2_temperatures)
    return torch.addmm(at_edge @ counts.T, slope, places.T).log_()


@cache
def _lines(log2_temperatures: tuple[float, ...]) -> tuple[Tensor, Tensor]:
    """exp(d / T) at each bin's first edge, and its change with each of the low bits' steps."""
    edge = torch.arange(_BINS + 1, dtype=torch.int32, device="cpu") << _LOW_BITS
    d = _OFFSET - (edge + _FIRST).view(torch.float32).double()
    exponent = d / 2 ** torch.tensor(log2_temperatures, dtype=torch.float64, device="cpu")[:, None]
    values = exponent.exp().where(exponent > -50, 0)  # subnormal numbers would be slow
    return values[:, :-1].float(), (values.diff() / 2**_LOW_BITS).float()
