"""Binned ECE."""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from .._samples.tables import uniform_bin
from .._samples.tally import Groups, Tally
from .._samples.windows import at

Norm = Literal["squared", "l1", "l2", "max"]
Strategy = Literal["uniform", "quantile"]
BinRule = int | Literal["sqrt", "cbrt"] | tuple[float, ...]

_ROOTS = {"sqrt": 2, "cbrt": 3}


def binned_ece(bins: Tensor, norm: Norm, debias: bool = False) -> Tensor:
    """From each bin's count, Σ r and Σ r², stacked to shape (3, rows, bins)."""
    count, residual_sum, residual_squares = bins.unbind()
    n, size = count.sum(1), count.clamp(min=1)
    if norm == "l1":
        return residual_sum.abs().sum(1) / n
    if norm == "max":
        return (residual_sum.abs() / size).amax(1)
    squares = residual_sum**2 - residual_squares if debias else residual_sum**2
    squared = (squares / size).sum(1) / n
    return squared.sqrt() if norm == "l2" else squared


def bin_count(rule: BinRule, n: Tensor) -> Tensor:
    """K for each row. Roots of n are rounded down."""
    if isinstance(rule, str):
        nearest = (n ** (1 / _ROOTS[rule])).round()
        return (nearest - (nearest ** _ROOTS[rule] > n).double()).clamp(min=1)
    return torch.full_like(n, rule if isinstance(rule, int) else len(rule) - 1)


def _residual_sums(g: Groups) -> tuple[Tensor, Tensor, Tensor]:
    return g.count, g.residual_sum, g.residual_squares


def bin_sums(
    tally: Tally,
    rule: BinRule,
    strategy: Strategy = "uniform",
    parts: Callable[[Groups], tuple[Tensor, Tensor, Tensor]] = _residual_sums,
) -> Tensor:
    """Add up three quantities in each bin: by default, those that `binned_ece` takes."""
    most = int(bin_count(rule, torch.tensor(tally.max_n, dtype=torch.float64, device="cpu")))
    bin_of = _bin_finder(tally, rule, strategy, most)
    bins = tally.n.new_zeros(3, len(tally.n), most)
    for g in tally.windows():
        index = bin_of(at(g.value).to(tally.precision).contiguous())
        for total, part in zip(bins, parts(g), strict=True):
            total.scatter_add_(1, index, at(part))
    return bins


def _bin_finder(
    tally: Tally, rule: BinRule, strategy: Strategy, most: int
) -> Callable[[Tensor], Tensor]:
    device, bins = tally.n.device, bin_count(rule, tally.n)[:, None]
    if isinstance(rule, tuple):
        edges = torch.tensor(rule[1:-1], dtype=tally.precision, device="cpu").to(device)
        return lambda z: torch.bucketize(z, edges, right=True)
    if strategy == "uniform":
        return lambda z: uniform_bin(z, bins)
    # An edge is the prediction at rank jn/K, so a tie lies wholly on one side of it.
    j = torch.arange(1, most + 1, device=device)
    rank = j * tally.n.long()[:, None] // bins.long()
    group = torch.searchsorted(tally.count.cumsum(1), rank, right=True)
    edges = tally.value.gather(1, group.clamp(max=tally.value.shape[1] - 1)).to(tally.precision)
    edges = edges.masked_fill(j >= bins, torch.inf)
    return lambda z: torch.searchsorted(edges, z, right=True)
