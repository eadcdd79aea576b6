"""Scramble integers."""

import torch
from torch import Tensor

from ..._tally.chunks import chunk_bounds


def splitmix64(x: Tensor) -> Tensor:
    """Apply SplitMix64, a bijection of int64 in which each bit depends on every bit of x."""
    x = x + _signed(0x9E3779B97F4A7C15)
    x = (x ^ _shifted(x, 30)) * _signed(0xBF58476D1CE4E5B9)
    x = (x ^ _shifted(x, 27)) * _signed(0x94D049BB133111EB)
    return x ^ _shifted(x, 31)


def weighted_checksum(numbers: Tensor) -> Tensor:
    """Return Σ number · splitmix64(its index), modulo 2⁶⁴."""
    flat, device = numbers.flatten(), numbers.device
    total = flat.new_zeros(())
    for start, stop in chunk_bounds(1, len(flat), device):
        total += (flat[start:stop] * splitmix64(torch.arange(start, stop, device=device))).sum()
    return total


def _signed(bits: int) -> int:
    return bits - 2**64


def _shifted(x: Tensor, bits: int) -> Tensor:
    """Shift right and fill with zeros, where >> would repeat the sign bit."""
    return (x >> bits) & ((1 << (64 - bits)) - 1)
