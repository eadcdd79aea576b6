"""Compute binned ECE, whose squared form is equation (4.1) of Chatterjee and Barber."""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._inputs.batch.conversion import tensor_without_wait
from ..._state.stores.bins import widened_edges
from ..._tally.chunks import at
from ..._tally.tally import Tally, Terms
from ..._tally.window import Window

Norm = Literal["squared", "l1", "l2", "max"]
Strategy = Literal["uniform", "quantile"]
BinRule = int | Literal["sqrt", "cbrt"] | tuple[float, ...]

_ROOTS = {"sqrt": 2, "cbrt": 3}


def binned_ece(bins: Tensor, norm: Norm, debias: bool = False) -> Tensor:
    """Return binned ECE from each bin's count, Σ r and Σ r², stacked as (3, rows, bins)."""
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
    """Return the number of bins for each row. Roots of n are rounded down."""
    if isinstance(rule, str):
        nearest = (n ** (1 / _ROOTS[rule])).round()
        return (nearest - (nearest ** _ROOTS[rule] > n).double()).clamp(min=1)
    return torch.full_like(n, rule if isinstance(rule, int) else len(rule) - 1)


def _residual_sums(window: Window) -> list[Tensor]:
    return [window.count, window.residual_sum, window.residual_squares]


def bin_sums(
    tally: Tally,
    rule: BinRule,
    strategy: Strategy = "uniform",
    parts: Callable[[Window], list[Tensor]] = _residual_sums,
    sharing: tuple[Terms, ...] = (),
) -> Tensor:
    """Add up quantities in each bin, to shape (quantities, rows, bins).

    By default they are those of `binned_ece`. The totals of `sharing` come from the same pass.
    """
    edges, precision = _upper_edges(tally, rule, strategy), tally.precision
    widened = None
    if precision == torch.float64 and strategy == "uniform":
        widened = widened_edges(edges)
        after = widened.nextafter(edges)

    # The tally remembers these terms, so they must not refer to it: a cycle would keep it alive.
    def terms(window: Window) -> Tensor:
        values = at(window.value).to(precision).contiguous()
        points = [edges] if widened is None else [edges, widened, after]
        ends = [pad(torch.searchsorted(values, x), (1, 0)) for x in points]

        def below_edges(part: Tensor) -> Tensor:
            # The running sums start at the column before the window; only differences are used.
            running = part.cumsum(1)
            below, *around = (running.gather(1, end) for end in ends)
            # A tie at a widened edge belongs to the bin above, though larger values may not.
            return below - (around[1] - around[0]) if around else below

        return torch.stack([below_edges(part) for part in parts(window)]).diff()

    # Each window looks up every edge, so it should not be narrower than their number.
    tally.prepare(terms, *sharing, least=edges.shape[1])
    return tally.total(terms)


def _upper_edges(tally: Tally, rule: BinRule, strategy: Strategy) -> Tensor:
    """Return the bins' upper edges as (rows, bins). A row's last is infinite, to close its bin."""
    device, bins = tally.n.device, bin_count(rule, tally.n)[:, None]
    most = int(bin_count(rule, torch.tensor(tally.max_n, dtype=torch.float64, device="cpu")))
    j = torch.arange(1, most + 1, device=device)
    if isinstance(rule, tuple):
        edges = tensor_without_wait(rule[1:], torch.float64, device)
    elif strategy == "uniform":
        edges = j / bins
    else:  # The edge is the prediction at rank jn/K, so that a tie lies wholly on one side.
        rank = j * tally.n.long()[:, None] // bins.long()
        tie = torch.searchsorted(tally.count.cumsum(1), rank, right=True)
        edges = tally.value.gather(1, tie.clamp(max=tally.value.shape[1] - 1))
    return torch.where(j < bins, edges.to(tally.precision), torch.inf)
