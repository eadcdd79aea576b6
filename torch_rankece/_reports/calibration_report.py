"""The report for independent samples."""

from collections.abc import Iterator

from torch import Tensor
from typing_extensions import Unpack

from .._inputs.conversion import Values
from .._inputs.options import Options, SharedOptions, with_option_docs
from .._state.samples import tally_store
from .._state.store import TallyStore
from .._state.tally import Tally, Terms
from .._stats import components
from .._stats.adaptive import AdaptiveTest
from .._stats.binned_ece import Bins, bin_sums, binned_ece_of, check_total_bins
from .._stats.blocks import FinestBlocks, variance_and_mean
from .._stats.calibration_test import asymptotic_test, finite_test
from .._stats.measure import Results, Statistics, Tallied, tallies
from .._stats.multiscale_ece import MULTISCALE_KEYS, multiscale_statistics
from .._stats.null import paper_terms, within_tie_terms
from .._stats.rank_ece import (
    INTERVAL_REPEATED_TERMS,
    INTERVAL_TERMS,
    between_ties,
    bias,
    brier,
    neighbouring_squares,
    rank_ece_ends,
    rank_ece_of,
    score_terms,
    tied_squares,
    within_ties,
)
from .evaluation import Report

_INTERVAL = ("rank_ece_low", "rank_ece_high")
_BINNED = ("binned_ece", "ece")
_ADAPTIVE = ("pvalue", "log10_pvalue")
_PAPER = ("pvalue_asymptotic", "pvalue_finite")
_SCORES = ("bias", "brier")

# Each group of keys needs these totals, over the ties of two or more and over all ties. Listing
# them lets them share a pass. A total that is missing here is still computed, in its own pass.
_TOTALS: dict[tuple[str, ...], tuple[tuple[Terms, ...], tuple[Terms, ...]]] = {
    ("rank_ece",): ((within_ties,), (between_ties,)),
    _INTERVAL: (INTERVAL_REPEATED_TERMS, INTERVAL_TERMS),
    _ADAPTIVE: (components.COMPONENT_REPEATED_TERMS, components.COMPONENT_TERMS),
    _PAPER: ((within_ties, within_tie_terms), (between_ties, paper_terms)),
    MULTISCALE_KEYS: (
        (within_ties, tied_squares),
        (
            between_ties,
            neighbouring_squares,
            score_terms,
            variance_and_mean,
            FinestBlocks,
        ),
    ),
    _SCORES: ((), (score_terms,)),
}


class ReportMeasure(Report):
    offered = (
        "rank_ece",
        *_INTERVAL,
        *_BINNED,
        *_ADAPTIVE,
        *_PAPER,
        "n",
        *MULTISCALE_KEYS,
        *_SCORES,
        "rms_ece",
    )

    def store(self, options: Options, resolution: int | None = None) -> TallyStore:
        check_total_bins(self.rule, options)
        return tally_store(options, resolution)

    def warn_if_invalid(self, results: Results) -> None:
        if self._asks(*_INTERVAL, *_ADAPTIVE, *_PAPER, *MULTISCALE_KEYS[1:]):
            results.empty.independent()

    def _statistics(
        self, samples: Tallied, test: AdaptiveTest
    ) -> Iterator[tuple[Tally, Statistics]]:
        return ((tally, self._of_tally(tally, test)) for tally in tallies(samples))

    def _of_tally(self, tally: Tally, adaptive: AdaptiveTest) -> Statistics:
        found = {"n": tally.n}
        shared = self._shared_terms(tally)
        if self._asks(*_BINNED):
            bins = bin_sums(tally, self.rule, sharing=shared)
            found["binned_ece"], found["ece"] = (
                binned_ece_of(bins, "squared"),
                binned_ece_of(bins, "l1"),
            )
        else:
            tally.prepare(*shared)
        if self._asks("rank_ece"):
            found["rank_ece"] = rank_ece_of(tally)
        if self._asks(*_INTERVAL):
            ends = rank_ece_ends(tally, self.level, "asymptotic")
            found["rank_ece_low"], found["rank_ece_high"] = ends
        if self._asks(*_ADAPTIVE):
            found["log_p"] = adaptive(tally)
        if self._asks("pvalue_asymptotic"):
            found["asymptotic"] = asymptotic_test(tally)
        if self._asks("pvalue_finite"):
            found["finite"] = finite_test(tally)
        if self._asks(*MULTISCALE_KEYS):
            found |= multiscale_statistics(tally, self.level)
        if self._asks(*_SCORES):
            found["bias"], found["brier"] = bias(tally), brier(tally)
        return found

    def _shared_terms(self, tally: Tally) -> tuple[Terms, ...]:
        """Return the totals to compute in the pass over all ties.

        If few ties have two or more samples, the totals over those are computed here instead.
        """
        asked = [totals for keys, totals in _TOTALS.items() if self._asks(*keys)]
        repeated, every = (tuple(terms for x in asked for terms in x[i]) for i in range(2))
        if repeated and tally.repeated is not tally:
            tally.repeated.prepare(*repeated)
            return every
        return repeated + every


@with_option_docs
def calibration_report(
    preds: Values,
    target: Values,
    *,
    n_bins: Bins = 15,
    confidence_level: float = 0.95,
    **options: Unpack[SharedOptions],
) -> dict[str, Tensor]:
    """Compute the main estimates, intervals and p-values, sorting the predictions only once.

    rankECE, `pvalue_asymptotic` and `pvalue_finite` are from Chatterjee and Barber, *A Ranking
    Approach for Measuring Calibration* (equation (2.1), Corollary 3.1 and Proposition 3.4). The
    multiscale estimate, the adaptive test and the intervals are this package's own; see
    docs/methods/statistics.md.

    Args:
        n_bins: A number of bins, "sqrt" or "cbrt" of n (rounded down), or edges from 0 to 1.
        confidence_level: The level of the intervals.
        preds, target, **options: See `torch_rankece.functional`.

    Returns:
        `rank_ece` with `rank_ece_low` and `rank_ece_high`; `binned_ece` (squared) and `ece` (L1);
        `pvalue` and `log10_pvalue` (adaptive), `pvalue_asymptotic` and `pvalue_finite`; `n`;
        `multiscale_ece` with `multiscale_ece_low` and `multiscale_ece_high`; `bias`; `brier`; and
        `rms_ece`, the square root of `multiscale_ece`, which has the unit of `ece` and `bias`.
        With `average=None`, `pvalue_adjusted` allows for the number of classes.

    Example:
        >>> report = calibration_report([0.9] * 1000, [1, 0] * 500)
        >>> print(f"{report['rank_ece']:.2f} {report['ece']:.2f}")
        0.16 0.40
    """
    shared = Options.of("calibration_report", options)
    measure = ReportMeasure(n_bins, confidence_level)
    return measure.value(measure.samples(shared, preds, target))
