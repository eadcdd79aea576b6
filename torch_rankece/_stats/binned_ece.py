"""Compute binned ECE, whose squared form is equation (4.1) of Chatterjee and Barber."""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from typing_extensions import Unpack

from .._inputs.conversion import Values, tensor_without_wait
from .._inputs.options import (
    Options,
    SharedOptions,
    check_choice,
    check_confidence_level,
    check_flag,
    check_integer,
    with_option_docs,
)
from .._state.chunks import at
from .._state.samples import Samples, tally_store
from .._state.store import MAX_CELLS, TallyStore, check_cells
from .._state.tables import BinStore, widened_edges
from .._state.tally import Tally, Terms, Window
from .measure import Interval, Measure, Results, collect, evaluate
from .null import normal_quantile

Norm = Literal["squared", "l1", "l2", "max"]
Strategy = Literal["uniform", "quantile"]
BinRule = int | Literal["sqrt", "cbrt"] | tuple[float, ...]

_ROOTS = {"sqrt": 2, "cbrt": 3}


def binned_ece_of(bins: Tensor, norm: Norm, debias: bool = False) -> Tensor:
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
    edges, precision = upper_edges(tally, rule, strategy), tally.precision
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


def upper_edges(tally: Tally, rule: BinRule, strategy: Strategy) -> Tensor:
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


def binned_half_width(n: Tensor, bins: Tensor, level: float) -> Tensor:
    """Add Chatterjee and Barber's bounds on the noise (Proposition 4.1) and bias (Lemma 4.1)."""
    return (18 * math.log(2 / (1 - level)) / n).sqrt() + bins / n


_CLEAR = 3  # From so many standard errors on, noise hardly adds to the size of a bin's gap.


def l1_interval(tally: Tally, rule: BinRule, level: float) -> dict[str, Tensor]:
    """Return the ends of an interval for the population's L1 ECE, not yet clamped to [0, 1].

    Noise pushes the ECE up, and most where a bin has no gap. The size of its noise then has the
    mean s √(2/π) and the variance s² (1 - 2/π). The lower end allows for that in each unclear bin.
    """
    sums = bin_sums(
        tally, rule, parts=lambda x: [x.residual_sum, x.residual_squares, x.variance_sum]
    )
    gap, s = sums[0].abs() / tally.n[:, None], sums[1:].amax(0).sqrt() / tally.n[:, None]
    unclear, quantile = s * (gap < _CLEAR * s), normal_quantile(level)
    ece, variance = gap.sum(1), s.square().sum(1)
    low = ece - math.sqrt(2 / math.pi) * unclear.sum(1)
    low -= quantile * (variance - 2 / math.pi * unclear.square().sum(1)).sqrt()
    return {"ece_low": low, "ece_high": ece + quantile * variance.sqrt()}


Bins = int | Literal["sqrt", "cbrt"] | Sequence[float]


class BinnedMeasure(Measure[BinStore | TallyStore]):
    def __init__(
        self,
        n_bins: Bins,
        strategy: Strategy = "uniform",
        norm: Norm = "squared",
        debias: bool = False,
    ) -> None:
        check_choice("strategy", strategy, get_args(Strategy))
        check_choice("norm", norm, get_args(Norm))
        check_flag("debias", debias)
        self.rule, self.strategy = bin_rule(n_bins), strategy
        self.norm, self.debias = norm, debias
        if debias and norm != "squared":
            raise ValueError(f"debias=True contradicts norm={norm!r}. Use norm='squared'.")
        if strategy == "quantile" and isinstance(self.rule, tuple):
            raise ValueError(
                "strategy='quantile' contradicts explicit edges. Give n_bins as a number of bins, "
                "or leave strategy out."
            )

    def store(self, options: Options, resolution: int | None = None) -> BinStore | TallyStore:
        """Return a store of exact sums per bin if the bins are known in advance, else a tally's."""
        store, rule = tally_store(options, resolution), self.rule
        check_total_bins(rule, options)
        if isinstance(rule, str) or self.strategy == "quantile":
            return store
        return BinStore.of(store.num_problems, rule)

    def value(self, samples: Samples[Any]) -> Tensor:
        return self._evaluate(samples).mean("value")

    def interval(self, samples: Samples[Any], level: float) -> tuple[Tensor, Tensor]:
        check_confidence_level(level)
        if (self.strategy, self.norm, self.debias) != ("uniform", "squared", False):
            raise ValueError(
                "The interval is proved for strategy='uniform', norm='squared' and debias=False; "
                f"got {self.strategy!r}, {self.norm!r} and {self.debias}. Use those defaults."
            )
        results = self._evaluate(samples.independent())
        n = results.values["n"]
        results.values["half"] = binned_half_width(n, bin_count(self.rule, n), level)
        value, half = results.mean("value"), results.mean("half")
        return value - half, value + half

    def _evaluate(self, samples: Samples[Any]) -> Results:
        def values(bins: Tensor) -> dict[str, Tensor]:
            return {"n": bins[0].sum(1), "value": binned_ece_of(bins, self.norm, self.debias)}

        if isinstance(samples.store, BinStore):
            return collect(samples, [values(samples.checked_data()[0])])
        return evaluate(samples, lambda tally: values(bin_sums(tally, self.rule, self.strategy)))


def check_total_bins(rule: BinRule, options: Options, groups: int = 0) -> None:
    if not isinstance(rule, str):
        bins = rule if isinstance(rule, int) else len(rule) - 1
        check_cells("n_bins", bins, options.num_problems, least=1, groups=groups)


def bin_rule(n_bins: Any) -> BinRule:
    if isinstance(n_bins, str):
        check_choice("n_bins, as a string,", n_bins, ("sqrt", "cbrt"))
        return "sqrt" if n_bins == "sqrt" else "cbrt"
    if isinstance(n_bins, Tensor | np.ndarray):
        n_bins = n_bins.tolist()
    if not isinstance(n_bins, Sequence):
        check_integer("n_bins", n_bins, 1, MAX_CELLS)
        return int(n_bins)
    check_integer("The number of bin edges", len(n_bins), 2, MAX_CELLS + 1)
    numbers = all(isinstance(edge, Real) for edge in n_bins)
    if not (numbers and n_bins[0] == 0 and n_bins[-1] == 1 and (np.diff(n_bins) > 0).all()):
        raise ValueError(f"Bin edges must rise strictly from 0 to 1; got n_bins={n_bins!r:.200}.")
    return tuple(map(float, n_bins))


@with_option_docs
def binned_ece(
    preds: Values,
    target: Values,
    *,
    n_bins: Bins = 15,
    strategy: Strategy = "uniform",
    norm: Norm = "squared",
    debias: bool = False,
    **options: Unpack[SharedOptions],
) -> Tensor:
    """Compare the mean label with the mean prediction in bins [a, b), the last one closed.

    The squared form is equation (4.1) of Chatterjee and Barber, *A Ranking Approach for Measuring
    Calibration*. The debiased form is that of Lee et al. (2023).

    Args:
        n_bins: A number, "sqrt" or "cbrt" of n (rounded down), or edges from 0 to 1.
        strategy: "uniform" widths, or "quantile" for equal counts without splitting a tie.
        norm: "squared" (comparable with rankECE), its root "l2", the familiar "l1", or "max".
        debias: Leave out each residual's product with itself. It needs the norm "squared".
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> binned_ece([0.95, 1.0], [1, 0], n_bins=10, norm="l1")
        tensor(0.4750, dtype=torch.float64)
    """
    shared = Options.of("binned_ece", options)
    measure = BinnedMeasure(n_bins, strategy, norm, debias)
    return measure.value(measure.samples(shared, preds, target))


@with_option_docs
def binned_ece_interval(
    preds: Values,
    target: Values,
    *,
    n_bins: Bins = 15,
    confidence_level: float = 0.95,
    **options: Unpack[SharedOptions],
) -> Interval:
    """Return a confidence interval `(low, high)` for the population's squared binned ECE.

    The interval is wide, but proved for every n. It adds up the bounds of Proposition 4.1 and Lemma
    4.1 in Chatterjee and Barber, *A Ranking Approach for Measuring Calibration*.

    Args:
        n_bins: A number of bins, "sqrt" or "cbrt" of n (rounded down), or edges from 0 to 1. The
            bins must not depend on the predictions.
        confidence_level: The least probability of coverage.
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> low, high = binned_ece_interval([0.9] * 10_000, [1, 0] * 5000)
        >>> print(f"{low:.3f} to {high:.3f}")
        0.077 to 0.243
    """
    shared = Options.of("binned_ece_interval", options)
    measure = BinnedMeasure(n_bins)
    return Interval(*measure.interval(measure.samples(shared, preds, target), confidence_level))
