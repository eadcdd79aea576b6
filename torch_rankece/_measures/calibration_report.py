"""The measure of the report for independent samples."""

from collections.abc import Iterator

from torch import Tensor

from .._inputs.options import Options
from .._state.samples import Samples, tally_store
from .._state.store import Store
from .._stats.estimates import intervals
from .._stats.estimates.binned_ece import bin_sums, binned_ece
from .._stats.estimates.blocks import FinestBlocks
from .._stats.estimates.rank_ece import rank_ece
from .._stats.estimates.scores import bias, brier
from .._stats.hypothesis_tests import components, paper
from .._stats.hypothesis_tests.adaptive import AdaptiveTest
from .._tally.tally import Tally
from .binned_ece import check_total_bins
from .multiscale_ece import MULTISCALE_KEYS, multiscale_means, multiscale_statistics
from .report import Report, Statistics
from .results import Results

_MEANS = ("rank_ece", "rank_ece_low", "rank_ece_high", "binned_ece", "ece")
_PVALUES = ("pvalue", "log10_pvalue", "pvalue_asymptotic", "pvalue_finite")


class ReportMeasure(Report):
    offered = (*_MEANS, *_PVALUES, "n", *MULTISCALE_KEYS, "bias", "brier")

    def store(self, options: Options, resolution: int | None = None) -> Store:
        check_total_bins(self.rule, options)
        return tally_store(options, resolution)

    def statistics(
        self, samples: Samples, only_smallest: bool
    ) -> Iterator[tuple[Tally, Statistics]]:
        adaptive = AdaptiveTest(only_smallest)
        return ((tally, self._statistics(tally, adaptive)) for tally in samples.tallies())

    def _aggregate(self, results: Results) -> dict[str, Tensor]:
        report = {key: results.mean(key) for key in (*_MEANS, "bias", "brier")}
        report["pvalue"], report["log10_pvalue"] = results.pvalue("log_p")
        report["pvalue_asymptotic"] = results.pvalue("asymptotic")[0]
        report["pvalue_finite"] = results.pvalue("finite")[0]
        return report | multiscale_means(results) | {"n": results.n}

    def _statistics(self, tally: Tally, adaptive: AdaptiveTest) -> Statistics:
        tally.repeated.prepare(*intervals.REPEATED_TERMS)
        shared = (*intervals.TERMS, *components.TERMS, FinestBlocks)
        bins = bin_sums(tally, self.rule, sharing=shared)
        low, high = intervals.rank_ece_interval(tally, self.level, "asymptotic")
        return {
            "n": tally.n,
            "rank_ece": rank_ece(tally),
            "rank_ece_low": low,
            "rank_ece_high": high,
            "binned_ece": binned_ece(bins, "squared"),
            "ece": binned_ece(bins, "l1"),
            "log_p": adaptive(tally),
            "asymptotic": paper.asymptotic(tally),
            "finite": paper.finite(tally),
            **multiscale_statistics(tally, self.level),
            "bias": bias(tally),
            "brier": brier(tally),
        }
