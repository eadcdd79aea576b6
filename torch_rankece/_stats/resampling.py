"""What the seeded, resampling tests share."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._budgets import draws_at_once

DEFAULT_RESAMPLES = 999


def generator(seed: int, device: torch.device) -> torch.Generator:
    """A private generator: the user's global one is never touched."""
    return torch.Generator(device).manual_seed(seed)


def rounds(draws: int, width: int, device: torch.device) -> Iterator[int]:
    """Split draws of `width` values each into rounds of bounded memory."""
    step = draws_at_once(width, device)
    return (min(step, draws - done) for done in range(0, draws, step))


def binomial(count: Tensor, p: Tensor, draws: int, single: bool, rng: torch.Generator) -> Tensor:
    """`draws` rows of binomial variates. If no count exceeds 1 (`single`), a faster way is used."""
    shape = (draws, count.shape[1])
    if single:
        return (torch.rand(shape, generator=rng, dtype=p.dtype, device=p.device) < p) * count
    return torch.binomial(count.double().expand(shape), p.double().expand(shape), generator=rng)


def log_pvalue(as_extreme: Tensor, draws: int) -> Tensor:
    """Counting the observed sample among the draws makes the test exact."""
    return ((as_extreme.double() + 1) / (draws + 1)).log().reshape(1)
