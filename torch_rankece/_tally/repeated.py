"""Find the ties of two or more samples. A CPU lists them; an accelerator would wait to do so."""

import numpy as np
import torch
from torch import Tensor


def most_repeated(count: Tensor) -> int:
    """Their number in the row that has the most. Waits for the device."""
    if count.is_cpu:
        return max(int(np.count_nonzero(row)) for row in count.numpy() > 1)
    return int(_flags(count).sum(1, dtype=count.dtype).max())


def repeated_columns(count: Tensor, most: int) -> Tensor:
    """Of shape (rows, most). The width stands for those that a row lacks."""
    if not count.is_cpu:
        nth = torch.arange(1, most + 1, dtype=count.dtype, device=count.device)
        return torch.searchsorted(_flags(count).cumsum_(1), nth.repeat(len(count), 1))
    rows, width = count.shape
    listed, row_starts = np.flatnonzero(count.numpy() > 1), np.arange(rows + 1) * width
    lengths = np.diff(np.searchsorted(listed, row_starts))
    column = np.full((rows, most), width, dtype=np.int64)
    column[np.arange(most) < lengths[:, None]] = listed - row_starts[:-1].repeat(lengths)
    return torch.from_numpy(column)


def _flags(count: Tensor) -> Tensor:
    """Integers are several times as fast as booleans."""
    return (count - 1).clamp_(0, 1)
