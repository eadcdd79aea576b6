"""Holm's adjustment (1979) for testing many groups or classes at once."""

import torch
from torch import Tensor


def holm(p: Tensor) -> Tensor:
    """The i-th smallest of m becomes max over j ≤ i of (m - j + 1) p_(j). NaN counts as no test."""
    ascending, order = p.nan_to_num(torch.inf).sort()
    remaining = (~p.isnan()).sum() - torch.arange(len(p), device=p.device)
    adjusted = (remaining.clamp(min=1) * ascending).cummax(0).values.clamp(max=1)
    return torch.empty_like(p).scatter(0, order, adjusted).where(~p.isnan(), torch.nan)
