"""Each statistic with its checked options: what a function and its metric class both call."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from torch import Tensor

from ._samples.options import (
    Options,
    check_choice,
    check_confidence_level,
    check_flag,
    check_integer,
)
from ._samples.samples import Results, Samples, Store, tally_store
from ._samples.tables import MAX_CELLS, BinStore, check_cells
from ._samples.tally import Tally
from ._stats import intervals, paper_tests, skce
from ._stats.adaptive import AdaptiveTest
from ._stats.bandwidth import median_distance
from ._stats.binned_ece import BinRule, Norm, Strategy, bin_count, bin_sums, binned_ece
from ._stats.components import linear_terms
from ._stats.intervals import IntervalMethod
from ._stats.monte_carlo import monte_carlo
from ._stats.rank_ece import break_ties, neighbour_products, rank_ece

Ties = Literal["average", "random"]
Bins = int | Literal["sqrt", "cbrt"] | Sequence[float]
TestMethod = Literal["adaptive", "asymptotic", "finite", "monte_carlo"]
Estimator = Literal["quadratic", "linear"]
Bandwidth = float | Literal["median"]

REPORT_KEYS = (
    "rank_ece",
    "rank_ece_low",
    "rank_ece_high",
    "binned_ece",
    "ece",
    "pvalue",
    "log10_pvalue",
    "pvalue_asymptotic",
    "pvalue_finite",
    "n",
)
_MAX_RESAMPLES = 10_000_000
_RESAMPLES = 999


class CalibrationTestResult(NamedTuple):
    """The outcome of a test of calibration.

    Attributes:
        statistic: The estimate of rankECE, or of SKCE for the kernel tests.
        pvalue: The p-value; over classes, Bonferroni's combination.
        log10_pvalue: Its logarithm, which stays finite where `pvalue` underflows to 0.
        n: The number of samples.

    Example:
        >>> from torch_rankece.functional import calibration_test
        >>> result = calibration_test([0.9] * 40, [1, 0] * 20)
        >>> bool(result.pvalue < 0.001), int(result.n)
        (True, 40)
    """

    statistic: Tensor
    pvalue: Tensor
    log10_pvalue: Tensor
    n: Tensor


@dataclass(frozen=True)
class RankMeasure:
    ties: Ties
    seed: int

    def __post_init__(self) -> None:
        check_choice("ties", self.ties, get_args(Ties))
        _check_seed(self.seed)

    def value(self, samples: Samples) -> Tensor:
        return self._evaluate(samples, lambda tally: {"value": rank_ece(tally)}).mean("value")

    def interval(
        self, samples: Samples, level: float, method: IntervalMethod
    ) -> tuple[Tensor, Tensor]:
        results = self._ends(samples, level, method)
        return results.mean("low"), results.mean("high")

    def excess_risk(
        self, samples: Samples, pieces: int, level: float, method: IntervalMethod
    ) -> Tensor:
        check_integer("pieces", pieces, 1, 2**53)
        results = self._ends(samples, level, method)
        high, n = results.values["high"], results.values["n"]
        # The population's rankECE is never negative, though its upper limit can be.
        results.values["squared"] = high.clamp(min=0) + 8 * (int(pieces) + 1) / n
        return results.mean("squared").sqrt()

    def _ends(self, samples: Samples, level: float, method: IntervalMethod) -> Results:
        check_confidence_level(level)
        check_choice("method", method, get_args(IntervalMethod))

        def ends(tally: Tally) -> dict[str, Tensor]:
            low, high = intervals.rank_ece_interval(tally, level, method)
            return {"low": low, "high": high}

        return self._evaluate(samples, ends)

    def _evaluate(
        self, samples: Samples, statistic: Callable[[Tally], dict[str, Tensor]]
    ) -> Results:
        if self.ties == "average":
            return samples.evaluate(statistic)
        return samples.evaluate_rows(lambda row: statistic(break_ties(row, int(self.seed))))


class BinnedMeasure:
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
        self.rule, self.strategy = _bin_rule(n_bins), strategy
        self.norm, self.debias = norm, debias
        if debias and norm != "squared":
            raise ValueError(f"debias=True contradicts norm={norm!r}. Use norm='squared'.")
        if strategy == "quantile" and isinstance(self.rule, tuple):
            raise ValueError(
                "strategy='quantile' contradicts explicit edges. Give n_bins as a number of bins, "
                "or leave strategy out."
            )

    def store(self, options: Options, resolution: int | None = None) -> Store:
        """Bins that are known in advance need no samples, and no rounding."""
        store, rule = tally_store(options, resolution), self.rule
        _check_total_bins(rule, options)
        if isinstance(rule, str) or self.strategy == "quantile":
            return store
        if isinstance(rule, int):
            return BinStore(store.rows, rule, None)
        return BinStore(store.rows, len(rule) - 1, rule)

    def value(self, samples: Samples) -> Tensor:
        return self._evaluate(samples).mean("value")

    def interval(self, samples: Samples, level: float) -> tuple[Tensor, Tensor]:
        check_confidence_level(level)
        if (self.strategy, self.norm, self.debias) != ("uniform", "squared", False):
            raise ValueError(
                "The interval is proved for strategy='uniform', norm='squared' and debias=False; "
                f"got {self.strategy!r}, {self.norm!r} and {self.debias}. Use those defaults."
            )
        results = self._evaluate(samples)
        n = results.values["n"]
        results.values["half"] = intervals.binned_half_width(n, bin_count(self.rule, n), level)
        value, half = results.mean("value"), results.mean("half")
        return value - half, value + half

    def _evaluate(self, samples: Samples) -> Results:
        def values(bins: Tensor) -> dict[str, Tensor]:
            return {"n": bins[0].sum(1), "value": binned_ece(bins, self.norm, self.debias)}

        if isinstance(samples.store, BinStore):
            return Results(samples, values(samples.checked_data()[0]))
        return samples.evaluate(lambda tally: values(bin_sums(tally, self.rule, self.strategy)))


@dataclass(frozen=True)
class TestMeasure:
    method: TestMethod
    n_resamples: int | None
    seed: int

    def __post_init__(self) -> None:
        check_choice("method", self.method, get_args(TestMethod))
        _check_resamples(self.n_resamples)
        _check_seed(self.seed)

    def result(self, samples: Samples) -> CalibrationTestResult:
        draws, seed = int(self.n_resamples or _RESAMPLES), int(self.seed)
        tests: dict[str, Callable[[Tally], Tensor]] = {
            "adaptive": AdaptiveTest(samples.options.average == "macro", self.n_resamples, seed),
            "asymptotic": paper_tests.asymptotic,
            "finite": paper_tests.finite,
            "monte_carlo": lambda row: monte_carlo(row, draws, seed),
        }
        exact = self.method == "monte_carlo"
        evaluate = samples.evaluate_rows if exact else samples.evaluate
        results = evaluate(lambda t: {"value": rank_ece(t), "log_p": tests[self.method](t)})
        return _test_result(results, draws + 1 if exact else None)


@dataclass(frozen=True)
class KernelMeasure:
    kernel: skce.Kernel
    estimator: Estimator
    bandwidth: Bandwidth
    n_resamples: int | None
    seed: int

    def __post_init__(self) -> None:
        check_choice("kernel", self.kernel, get_args(skce.Kernel))
        check_choice("estimator", self.estimator, get_args(Estimator))
        _check_resamples(self.n_resamples)
        _check_seed(self.seed)
        width: Any = self.bandwidth
        number = isinstance(width, Real) and not isinstance(width, bool)
        if not (0 < float(width) < np.inf if number else width == "median"):
            raise ValueError(f"bandwidth must be 'median' or a positive number; got {width!r}.")

    def value(self, samples: Samples) -> Tensor:
        return samples.evaluate_rows(lambda row: {"value": self._fit(row).estimate}).mean("value")

    def result(self, samples: Samples) -> CalibrationTestResult:
        draws = int(self.n_resamples or _RESAMPLES)

        def test(row: Tally) -> dict[str, Tensor]:
            fit = self._fit(row)
            if isinstance(fit, skce.Linear):
                return {"value": fit.estimate, "log_p": fit.log_pvalue()}
            return {"value": fit.estimate, "log_p": fit.log_pvalue(draws, int(self.seed))}

        denominator = draws + 1 if self.estimator == "quadratic" else None
        return _test_result(samples.evaluate_rows(test), denominator)

    def _fit(self, row: Tally) -> skce.Quadratic | skce.Linear:
        if self.bandwidth == "median":
            bandwidth = median_distance(row)
        else:
            bandwidth = row.n.new_full((), float(self.bandwidth))
        if self.estimator == "quadratic":
            return skce.Quadratic(row, self.kernel, bandwidth)
        return skce.Linear(row, self.kernel, bandwidth, int(self.seed))


class ReportMeasure:
    def __init__(self, options: Options, n_bins: Bins, confidence_level: float) -> None:
        check_confidence_level(confidence_level)
        self.rule, self.level = _bin_rule(n_bins), float(confidence_level)
        _check_total_bins(self.rule, options)

    def value(self, samples: Samples) -> dict[str, Tensor]:
        adaptive = AdaptiveTest(only_smallest=samples.options.average == "macro")
        results = samples.evaluate(lambda tally: self.figures(tally, adaptive))
        report = {key: results.mean(key) for key in REPORT_KEYS[:5]}
        report["pvalue"], report["log10_pvalue"] = results.pvalue("adaptive")
        report["pvalue_asymptotic"] = results.pvalue("asymptotic")[0]
        report["pvalue_finite"] = results.pvalue("finite")[0]
        report["n"] = results.n
        return report

    def figures(self, tally: Tally, adaptive: AdaptiveTest) -> dict[str, Tensor]:
        """Each row's figures, with the tests' p-values as logarithms."""
        sums = (
            neighbour_products,
            intervals.variance_terms,
            paper_tests.null_cumulants,
            paper_tests.neighbour_variances,
            linear_terms,
        )
        bins = bin_sums(tally, self.rule, sharing=sums)
        low, high = intervals.rank_ece_interval(tally, self.level, "asymptotic")
        return {
            "rank_ece": rank_ece(tally),
            "rank_ece_low": low,
            "rank_ece_high": high,
            "binned_ece": binned_ece(bins, "squared"),
            "ece": binned_ece(bins, "l1"),
            "adaptive": adaptive(tally),
            "asymptotic": paper_tests.asymptotic(tally),
            "finite": paper_tests.finite(tally),
        }


def _test_result(results: Results, denominator: int | None) -> CalibrationTestResult:
    pvalue, log10_pvalue = results.pvalue("log_p", denominator)
    return CalibrationTestResult(results.mean("value"), pvalue, log10_pvalue, results.n)


def _check_seed(seed: int) -> None:
    check_integer("seed", seed, 0, 2**63 - 1)


def _check_resamples(n_resamples: int | None) -> None:
    if n_resamples is not None:
        check_integer("n_resamples", n_resamples, 1, _MAX_RESAMPLES)


def _check_total_bins(rule: BinRule, options: Options) -> None:
    if not isinstance(rule, str):
        check_cells("n_bins", rule if isinstance(rule, int) else len(rule) - 1, options.rows, 1)


def _bin_rule(n_bins: Any) -> BinRule:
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
