"""This measure computes the report for independent samples."""

from collections.abc import Iterator

from .._inputs.options.shared import Options
from .._state.samples import tally_store
from .._state.stores.base import TallyStore
from .._stats import null
from .._stats.estimates import intervals
from .._stats.estimates.binned_ece import bin_sums, binned_ece
from .._stats.estimates.blocks import FinestBlocks, variance_and_mean
from .._stats.estimates.rank_ece import between_ties, rank_ece, within_ties
from .._stats.estimates.scores import bias, brier, score_terms
from .._stats.hypothesis_tests import components, paper
from .._stats.hypothesis_tests.adaptive import AdaptiveTest
from .._tally.tally import Tally, Terms
from .binned_ece import check_total_bins
from .measure import Tallied
from .multiscale_ece import MULTISCALE_KEYS, multiscale_statistics
from .report import Report
from .results import Results, Statistics, tallies

_INTERVAL = ("rank_ece_low", "rank_ece_high")
_BINNED = ("binned_ece", "ece")
_ADAPTIVE = ("pvalue", "log10_pvalue")
_PAPER = ("pvalue_asymptotic", "pvalue_finite")
_SCORES = ("bias", "brier")

# Each group of keys needs these totals, over the ties of two or more and over all ties. Listing
# them lets them share a pass. A total that is missing here is still computed, in its own pass.
_TOTALS: dict[tuple[str, ...], tuple[tuple[Terms, ...], tuple[Terms, ...]]] = {
    ("rank_ece",): ((within_ties,), (between_ties,)),
    _INTERVAL: (intervals.REPEATED_TERMS, intervals.TERMS),
    _ADAPTIVE: (components.REPEATED_TERMS, components.TERMS),
    _PAPER: ((within_ties, null.within_tie_terms), (between_ties, null.paper_terms)),
    MULTISCALE_KEYS: (
        (within_ties, intervals.tied_squares),
        (
            between_ties,
            intervals.neighbouring_squares,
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
            found["binned_ece"], found["ece"] = binned_ece(bins, "squared"), binned_ece(bins, "l1")
        else:
            tally.prepare(*shared)
        if self._asks("rank_ece"):
            found["rank_ece"] = rank_ece(tally)
        if self._asks(*_INTERVAL):
            ends = intervals.rank_ece_interval(tally, self.level, "asymptotic")
            found["rank_ece_low"], found["rank_ece_high"] = ends
        if self._asks(*_ADAPTIVE):
            found["log_p"] = adaptive(tally)
        if self._asks("pvalue_asymptotic"):
            found["asymptotic"] = paper.asymptotic(tally)
        if self._asks("pvalue_finite"):
            found["finite"] = paper.finite(tally)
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
