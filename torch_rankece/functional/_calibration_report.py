"""The main figures, from one sort."""

from torch import Tensor
from typing_extensions import Unpack

from .._inputs.arguments import check_confidence_level
from .._inputs.conversion import Values
from .._inputs.options import Options, SharedOptions
from .._state.samples import Samples
from .._stats.estimates import intervals
from .._stats.estimates.binned_ece import bin_sums, binned_ece
from .._stats.estimates.cells import variance_and_mean
from .._stats.estimates.rank_ece import neighbour_products, rank_ece
from .._stats.estimates.scores import bias, score_terms
from .._stats.tests import paper
from .._stats.tests.adaptive import AdaptiveTest
from .._stats.tests.components import linear_terms
from .._tally.tally import Tally
from ._binned_ece import Bins, bin_rule, check_total_bins
from ._multiscale_ece import MULTISCALE_KEYS, multiscale_figures, multiscale_means
from ._results import evaluate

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
    *MULTISCALE_KEYS,
    "bias",
)


class ReportMeasure:
    def __init__(self, options: Options, n_bins: Bins, confidence_level: float) -> None:
        check_confidence_level(confidence_level)
        self.rule, self.level = bin_rule(n_bins), float(confidence_level)
        check_total_bins(self.rule, options)

    def value(self, samples: Samples) -> dict[str, Tensor]:
        adaptive = AdaptiveTest(only_smallest=samples.options.average == "macro")
        results = evaluate(samples, lambda tally: self.figures(tally, adaptive))
        report = {key: results.mean(key) for key in REPORT_KEYS[:5]}
        report["pvalue"], report["log10_pvalue"] = results.pvalue("adaptive")
        report["pvalue_asymptotic"] = results.pvalue("asymptotic")[0]
        report["pvalue_finite"] = results.pvalue("finite")[0]
        report["n"] = results.n
        return report | multiscale_means(results) | {"bias": results.mean("bias")}

    def figures(self, tally: Tally, adaptive: AdaptiveTest) -> dict[str, Tensor]:
        """Each row's figures, with the tests' p-values as logarithms."""
        sums = (
            neighbour_products,
            intervals.variance_terms,
            paper.null_cumulants,
            paper.neighbour_variances,
            linear_terms,
            intervals.pair_variance,
            score_terms,
            variance_and_mean,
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
            "asymptotic": paper.asymptotic(tally),
            "finite": paper.finite(tally),
            **multiscale_figures(tally, self.level),
            "bias": bias(tally),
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
        `multiscale_ece` with `multiscale_ece_low` and `multiscale_ece_high`; and `bias`.

    Example:
        >>> report = calibration_report([0.9] * 1000, [1, 0] * 500)
        >>> print(f"{report['rank_ece']:.2f} {report['ece']:.2f}")
        0.16 0.40
    """
    shared = Options.of("calibration_report", options)
    measure = ReportMeasure(shared, n_bins, confidence_level)
    return measure.value(Samples.of(shared, preds, target))
