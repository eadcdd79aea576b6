"""Work through long rows in chunks, so that temporaries stay in cache and memory stays flat."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

_BEFORE, _AFTER = 1, 2  # the columns of context that a window has on each side


def chunk_size(device: torch.device, total: int = 2**27) -> int:
    """Elements to work on at a time, out of `total`.

    On a CPU they should fit the cache. On an accelerator, fewer chunks mean fewer launches, but the
    formulas hold up to 240 bytes an element.
    """
    return 2**16 if device.type == "cpu" else min(2**18 + total // 32, 2**22)


def chunk_bounds(
    rows: int, width: int, device: torch.device, least: int = 0
) -> Iterator[tuple[int, int]]:
    step = max(chunk_size(device, rows * width) // rows, least, 64)
    for start in range(0, width, step):
        yield start, min(start + step, width)


def with_neighbours(x: Tensor, start: int, stop: int) -> Tensor:
    """Columns start to stop with their neighbours, which are zero beyond the ends."""
    low, high, width = start - _BEFORE, stop + _AFTER, x.shape[-1]
    chunk = x[..., max(low, 0) : high]
    if low < 0 or high > width:
        chunk = pad(chunk, (max(-low, 0), max(high - width, 0)))
    return chunk


def at(x: Tensor, shift: int = 0) -> Tensor:
    """A window's own columns, or for each of them the column `shift` (-1 to 2) further on."""
    return x[..., _BEFORE + shift : x.shape[-1] - _AFTER + shift]


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The inner product of each row."""
    if a.shape[0] == 1 == b.shape[0]:
        return torch.dot(a[0], b[0])[None]  # needs no temporary
    return (a * b).sum(-1)


def add_to_blocks(sums: Tensor, block: Tensor, parts: Sequence[Tensor]) -> None:
    """Add each part's own columns to its `sums`, at `block`."""
    for total, part in zip(sums, parts, strict=True):
        total.scatter_add_(1, block, at(part))
