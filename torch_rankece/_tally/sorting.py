"""Sort keys by whichever routine is the faster on this machine.

NumPy's sort is vectorised and needs no memory. But the AVX-512 version that it picks on some CPUs,
such as AMD's Zen 4, takes three times as long as torch's radix sort.
"""

from functools import cache
from timeit import timeit

import numpy as np
import torch
from torch import Tensor

_RADIX_FROM = 2**15  # With fewer keys a row, torch uses a comparison sort instead.
_TIMED = 2**18  # The sorts are timed on so many keys. For fewer, the choice matters too little.
_HALVED_FROM = 2**24  # Longer rows are sorted in halves, as torch needs six times their memory.
_MAX_ON_CUDA = 2**31 - 1


def check_sortable(length: int, device: torch.device) -> None:
    if device.type == "cuda" and length > _MAX_ON_CUDA:
        raise ValueError(
            f"CUDA sorts at most {_MAX_ON_CUDA:,} samples at once, and there would be {length:,}. "
            "Give the metric or the callback resolution=65536, which keeps constant memory."
        )


def sort(keys: Tensor) -> Tensor:
    """Sort each row. The input may be overwritten."""
    if not keys.is_cpu:
        check_sortable(keys.shape[1], keys.device)  # The ranks together may exceed the limit.
        return keys.sort().values
    if keys.shape[1] >= _RADIX_FROM and keys.numel() >= _TIMED and _torch_is_faster(keys.dtype):
        for row in keys:
            _radix_sort(row)
    else:
        keys.numpy().sort()
    return keys


def _radix_sort(row: Tensor) -> None:
    cuts = [len(row) // 2] if len(row) >= _HALVED_FROM else []
    if cuts:
        row.numpy().partition(cuts)
    for part in row.tensor_split(cuts):
        part.copy_(part.sort().values)


@cache
def _torch_is_faster(dtype: torch.dtype) -> bool:
    """Return whether torch sorts faster than NumPy here. Timing it takes about 0.05 s, once."""
    drawn = np.random.default_rng(0).integers(torch.iinfo(dtype).max, size=_TIMED)
    keys = torch.from_numpy(drawn).to(dtype)
    sorts = keys.sort, lambda: np.sort(keys.numpy())
    by_torch, by_numpy = np.min([[timeit(x, number=1) for x in sorts] for _ in range(4)], axis=0)
    return bool(by_torch < by_numpy)
