"""What the two reports have in common: the one way from samples to an evaluation."""

import math
from abc import abstractmethod
from collections.abc import Collection, Iterator
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._inputs.options.arguments import check_confidence_level, check_integer
from .._inputs.options.shared import Options
from .._state.samples import Samples
from .._state.stores.base import Store
from .._stats.estimates.direction import Scores, scores
from .._stats.fits.binary_trial import binary_trial
from .._stats.hypothesis_tests.adaptive import AdaptiveTest
from .._tally.fold_sums import FoldSums
from .._tally.tally import Tally
from .binned_ece import Bins, bin_rule
from .evaluation import ADJUSTED, Evaluation, Problem
from .measure import Measure
from .multiscale_ece import MULTISCALE_KEYS
from .results import Results, Statistics, collect

# Among a report's keys, this asks for all that the summary's findings need.
FINDINGS = "findings"
_IMPLIED = {
    ADJUSTED: ("pvalue",),
    FINDINGS: (*MULTISCALE_KEYS, "rank_ece_low", "bias", "pvalue", "n"),
}


class Report(Measure[Store]):
    offered: ClassVar[tuple[str, ...]]

    def __init__(
        self, n_bins: Bins = 15, confidence_level: float = 0.95, keys: Collection[str] | None = None
    ) -> None:
        """Only `keys` need be computed; by default all that are offered."""
        wanted = set(self.offered if keys is None else keys)
        wanted.update(*(implied for key, implied in _IMPLIED.items() if key in wanted))
        self.keys = tuple(key for key in self.offered if key in wanted)
        self._findings = FINDINGS in wanted
        check_confidence_level(confidence_level)
        self.rule, self.level = bin_rule(n_bins), float(confidence_level)

    def for_findings(self) -> "Report":
        return type(self)(self.rule, self.level, [FINDINGS])

    def value(self, samples: Samples[Store]) -> dict[str, Tensor]:
        return self.evaluate(samples).values()

    def evaluate(
        self, samples: Samples[Store], drawn: bool = False, index: int | None = None
    ) -> Evaluation:
        """If it is to be `drawn`, it keeps the class `index`, or that of the smallest p-value."""
        options = samples.options
        if index is not None and not options.per_class:
            raise ValueError(f"class_index={index!r} needs mode='classwise' or multilabel.")
        if index is not None:
            check_integer("class_index", index, 0, options.num_problems - 1)
        cutoff = class_cutoff(options, self.level) if self._findings else 0
        if options.average is None or index is not None:
            cutoff = 1
        parts, problem, best, first = [], None, math.nan, 0
        for source, found in self.statistics(samples, AdaptiveTest(cutoff)):
            parts.append(found)
            ranking = _ranking(found, first, index) if drawn else []
            if ranking and not min(ranking) >= best:
                row = ranking.index(best := min(ranking))
                kept = source.row(row) if isinstance(source, Tally) else source
                problem = Problem(first + row, kept, index is None)
            first += len(found["n"])
        results = collect(samples, parts)
        self.warn_if_invalid(results)
        return Evaluation(self.keys, self.rule, self.level, results, problem)

    def statistics(
        self, samples: Samples[Any], test: AdaptiveTest
    ) -> Iterator[tuple[Tally | FoldSums, Statistics]]:
        """Some rows at a time. `test` says which p-values are needed; the others may be 1."""
        for source, found in self._statistics(samples, test):
            if self._findings:
                found |= zip(Scores._fields, scores(source), strict=True)
                found |= binary_trial(source, samples.options.from_logits)._asdict()
            yield source, found

    @abstractmethod
    def _statistics(
        self, samples: Samples[Any], test: AdaptiveTest
    ) -> Iterator[tuple[Tally | FoldSums, Statistics]]: ...

    @abstractmethod
    def warn_if_invalid(self, results: Results) -> None: ...

    def _asks(self, *keys: str) -> bool:
        return any(key in self.keys for key in keys)


def class_cutoff(options: Options, level: float) -> float:
    """The p-value above which the summary names no class.

    Holm's method gets there only after rejecting nine classes in ten. Simulating every class to the
    end would take far longer than the report.
    """
    return (1 - level) * min(10 / options.num_problems, 1)


def _ranking(found: Statistics, first: int, wanted: int | None) -> list[float]:
    """A number for each of the rows from `first` on, which is least for the one to show."""
    n = found["n"]
    if wanted is None:
        return found["log_p"].nan_to_num(0).where(n >= 2, torch.inf).tolist()
    return [abs(row - wanted) for row in range(first, first + len(n))]
