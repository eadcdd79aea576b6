"""Holm's method (1979) adjusts the p-values of many groups or classes that are tested at once."""

import torch
from torch import Tensor


def holm(p: Tensor) -> Tensor:
    """Adjust m p-values, so that the i-th smallest becomes max over j ≤ i of (m - j + 1) p_(j).

    The results are at most 1. A NaN stays NaN and does not count as a test.
    """
    ascending, order = p.nan_to_num(torch.inf).sort()
    remaining = (~p.isnan()).sum() - torch.arange(len(p), device=p.device)
    adjusted = (remaining.clamp(min=1) * ascending).cummax(0).values.clamp(max=1)
    return torch.empty_like(p).scatter(0, order, adjusted).where(~p.isnan(), torch.nan)
