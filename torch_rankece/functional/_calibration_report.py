"""The main figures, from one sort."""

from collections.abc import Iterator

from torch import Tensor
from typing_extensions import Unpack

from .._inputs.conversion import Values
from .._inputs.options import Options, SharedOptions
from .._state.samples import Samples, tally_store
from .._state.store import Store
from .._stats.estimates import intervals
from .._stats.estimates.binned_ece import bin_sums, binned_ece
from .._stats.estimates.cells import FinestCells
from .._stats.estimates.rank_ece import rank_ece
from .._stats.estimates.scores import bias, brier
from .._stats.tests import components, paper
from .._stats.tests.adaptive import AdaptiveTest
from .._tally.tally import Tally
from ._binned_ece import Bins, check_total_bins
from ._multiscale_ece import MULTISCALE_KEYS, multiscale_figures, multiscale_means
from ._reports import Figures, Report
from ._results import Results

_MEANS = ("rank_ece", "rank_ece_low", "rank_ece_high", "binned_ece", "ece")
_PVALUES = ("pvalue", "log10_pvalue", "pvalue_asymptotic", "pvalue_finite")


class ReportMeasure(Report):
    keys = (*_MEANS, *_PVALUES, "n", *MULTISCALE_KEYS, "bias", "brier")

    def store(self, options: Options, resolution: int | None = None) -> Store:
        check_total_bins(self.rule, options)
        return tally_store(options, resolution)

    def figures(self, samples: Samples, only_smallest: bool) -> Iterator[tuple[Tally, Figures]]:
        adaptive = AdaptiveTest(only_smallest)
        return ((tally, self._figures(tally, adaptive)) for tally in samples.tallies())

    def _summary(self, results: Results) -> dict[str, Tensor]:
        report = {key: results.mean(key) for key in (*_MEANS, "bias", "brier")}
        report["pvalue"], report["log10_pvalue"] = results.pvalue("log_p")
        report["pvalue_asymptotic"] = results.pvalue("asymptotic")[0]
        report["pvalue_finite"] = results.pvalue("finite")[0]
        return report | multiscale_means(results) | {"n": results.n}

    def _figures(self, tally: Tally, adaptive: AdaptiveTest) -> Figures:
        tally.ties.prepare(*intervals.TIE_TERMS)
        shared = (*intervals.TERMS, *components.TERMS, FinestCells)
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
            **multiscale_figures(tally, self.level),
            "bias": bias(tally),
            "brier": brier(tally),
        }


def calibration_report(
    preds: Values,
    target: Values,
    *,
    n_bins: Bins = 15,
    confidence_level: float = 0.95,
    **options: Unpack[SharedOptions],
) -> dict[str, Tensor]:
    """Compute the main figures from one sort.

    Args:
        n_bins: As in `binned_ece`.
        confidence_level: Of the intervals.
        preds, target, **options: See `torch_rankece.functional`.

    Returns:
        `rank_ece` with `rank_ece_low` and `rank_ece_high`; `binned_ece` (squared) and `ece` (L1);
        `pvalue` and `log10_pvalue` (adaptive), `pvalue_asymptotic` and `pvalue_finite`; `n`;
        `multiscale_ece` with `multiscale_ece_low` and `multiscale_ece_high`; `bias`; and `brier`.

    Example:
        >>> report = calibration_report([0.9] * 1000, [1, 0] * 500)
        >>> print(f"{report['rank_ece']:.2f} {report['ece']:.2f}")
        0.16 0.40
    """
    shared = Options.of("calibration_report", options)
    measure = ReportMeasure(n_bins, confidence_level)
    return measure.value(Samples.of(shared, preds, target, measure.store(shared), independent=True))
