"""The tests that resample share these seeded helpers."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._budgets import draws_at_once

DEFAULT_RESAMPLES = 999


def generator(seed: int, device: torch.device) -> torch.Generator:
    """Return a seeded generator of its own, so that the user's global one is never touched."""
    return torch.Generator(device).manual_seed(seed)


def rounds(draws: int, width: int, device: torch.device) -> Iterator[int]:
    """Split draws of `width` values each into rounds of bounded memory."""
    step = draws_at_once(width, device)
    return (min(step, draws - done) for done in range(0, draws, step))


def binomial(count: Tensor, p: Tensor, draws: int, single: bool, rng: torch.Generator) -> Tensor:
    """Draw `draws` rows of binomial variates. `single` promises counts of 0 or 1, for speed."""
    shape = (draws, count.shape[1])
    if single:
        return (torch.rand(shape, generator=rng, dtype=p.dtype, device=p.device) < p) * count
    return torch.binomial(count.double().expand(shape), p.double().expand(shape), generator=rng)


def log_pvalue(as_extreme: Tensor, draws: int) -> Tensor:
    """Return the log p-value, counting the observed sample as a draw so that the test is exact."""
    return ((as_extreme.double() + 1) / (draws + 1)).log().reshape(1)
