"""This measure computes binned ECE and its interval."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np
from torch import Tensor

from .._inputs.options.arguments import (
    check_choice,
    check_confidence_level,
    check_flag,
    check_integer,
)
from .._inputs.options.shared import Options
from .._state.samples import Samples, tally_store
from .._state.stores.base import TallyStore
from .._state.stores.bins import BinStore
from .._state.stores.table import MAX_CELLS, check_cells
from .._stats.estimates import binned_ece as formula
from .._stats.estimates import intervals
from .._stats.estimates.binned_ece import BinRule, Norm, Strategy, bin_count, bin_sums
from .measure import Measure
from .results import Results, collect, evaluate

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
        results.values["half"] = intervals.binned_half_width(n, bin_count(self.rule, n), level)
        value, half = results.mean("value"), results.mean("half")
        return value - half, value + half

    def _evaluate(self, samples: Samples[Any]) -> Results:
        def values(bins: Tensor) -> dict[str, Tensor]:
            return {"n": bins[0].sum(1), "value": formula.binned_ece(bins, self.norm, self.debias)}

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
