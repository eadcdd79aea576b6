"""Work through long rows in chunks, so that temporaries stay in cache and memory stays flat."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._budgets import chunk_size

BEFORE, AFTER = 1, 2  # A window has so many columns of context before and after its own.
_LARGE_PRODUCT = 2**14  # With fewer elements, a temporary costs less than avoiding it.
_LONG_ROW = 10_000  # From this length on, NumPy's BLAS starts threads that compete with torch's.


def chunk_bounds(
    rows: int, width: int, device: torch.device, least: int = 0
) -> Iterator[tuple[int, int]]:
    step = max(chunk_size(device, rows * width) // rows, least, 64)
    for start in range(0, width, step):
        yield start, min(start + step, width)


def with_neighbours(x: Tensor, start: int, stop: int) -> Tensor:
    """Return the columns from start to stop with their neighbours, which are 0 beyond the ends."""
    low, high, width = start - BEFORE, stop + AFTER, x.shape[-1]
    chunk = x[..., max(low, 0) : high]
    if low < 0 or high > width:
        chunk = pad(chunk, (max(-low, 0), max(high - width, 0)))
    return chunk


def at(x: Tensor, shift: int = 0) -> Tensor:
    """Return a window's own columns, or for each the column `shift` (-1 to 2) further on."""
    return x[..., BEFORE + shift : x.shape[-1] - AFTER + shift]


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Return the inner product of each pair of rows, without a large temporary where possible."""
    if a.shape[0] == 1 == b.shape[0]:
        return torch.dot(a[0], b[0])[None]
    alike = a.ndim == 2 and a.shape == b.shape and a.dtype == b.dtype == torch.float64
    if not (a.is_cpu and alike and a.numel() >= _LARGE_PRODUCT):
        return (a * b).sum(-1)
    if a.shape[1] >= _LONG_ROW:
        return torch.stack([torch.dot(x, y) for x, y in zip(a, b, strict=True)])
    # For a batch of short rows, NumPy takes a third of the time of torch's bmm.
    with np.errstate(all="ignore"):
        return torch.from_numpy((a.numpy()[:, None] @ b.numpy()[:, :, None])[:, 0, 0])


def zeros(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Allocate large zeros, on a CPU through NumPy, whose huge pages are cheaper to touch."""
    if device.type != "cpu":
        return torch.zeros(shape, dtype=dtype, device=device)
    return torch.from_numpy(np.zeros(shape, dtype=str(dtype).removeprefix("torch.")))


def add_to_blocks(sums: Tensor, block: Tensor, parts: Sequence[Tensor] | Tensor) -> None:
    """Add each part's own columns to its `sums`, at `block`."""
    if isinstance(parts, Tensor):
        sums.scatter_add_(2, block.expand(len(parts), -1, -1), at(parts))
    else:
        for total, part in zip(sums, parts, strict=True):
            total.scatter_add_(1, block, at(part))
