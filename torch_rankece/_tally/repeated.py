"""Find the ties of two or more samples. A CPU lists them; an accelerator would wait to do so."""

import numpy as np
import torch
from torch import Tensor


def most_repeated(count: Tensor) -> int:
    """Return the largest number of ties of two or more in any row. This waits for the device."""
    if count.is_cpu:
        return max(int(np.count_nonzero(row)) for row in count.numpy() > 1)
    return int(_flags(count).sum(1, dtype=count.dtype).max())


def repeated_columns(count: Tensor, most: int) -> Tensor:
    """Return the columns of the ties of two or more as (rows, most), padded with the width."""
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
    """Flag the counts above 1 with integers, which are several times as fast as booleans."""
    return (count - 1).clamp_(0, 1)
