"""A report turns samples into an evaluation, which the dict, the summary and the diagrams read."""

import math
from abc import abstractmethod
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .._inputs.options import Options, check_confidence_level, check_integer
from .._state.buckets import BucketSums
from .._state.samples import Samples
from .._state.store import Store
from .._state.tally import Tally
from .._stats.adaptive import AdaptiveTest
from .._stats.binned_ece import BinRule, Bins, bin_rule
from .._stats.measure import Measure, Results, Statistics, collect
from .._stats.multiscale_ece import MULTISCALE_KEYS, multiscale_mean
from .._stats.null import holm

ADJUSTED = "pvalue_adjusted"
# Each p-value's natural logarithm is held in the statistic of this name.
_LOG_PVALUES = {"pvalue": "log_p", "pvalue_asymptotic": "asymptotic", "pvalue_finite": "finite"}


class DrawnProblem(NamedTuple):
    """The binary problem that a diagram shows."""

    row: int
    source: Tally | BucketSums
    is_worst: bool  # whether it was chosen for having the smallest p-value.


@dataclass(frozen=True)
class Evaluation:
    """A report's statistics. Any warning of their validity has already been given."""

    keys: tuple[str, ...]
    rule: BinRule
    level: float
    results: Results
    problem: DrawnProblem | None

    @property
    def options(self) -> Options:
        return self.results.empty.options

    def values(self) -> dict[str, Tensor]:
        found = self._unmoved_values()
        if self.options.unaveraged and "pvalue" in found:
            found[ADJUSTED] = holm(found["pvalue"])
        if "rms_ece" in found:  # The newest key comes last, so that the others keep their places.
            found["rms_ece"] = found.pop("rms_ece")
        return self._moved(found)

    def _unmoved_values(self) -> dict[str, Tensor]:
        results = self.results.unmoved()
        return {key: _value(results, key) for key in self.keys}

    def _moved(self, values: dict[str, Tensor]) -> dict[str, Tensor]:
        return {key: self.results.to_result_device(x) for key, x in values.items()}


def _value(results: Results, key: str) -> Tensor:
    if key in _LOG_PVALUES:
        return results.pvalue(_LOG_PVALUES[key])[0]
    if key == "log10_pvalue":
        return results.pvalue("log_p")[1]
    if key == "rms_ece":
        return multiscale_mean(results, "multiscale_ece").sqrt()
    if key in MULTISCALE_KEYS:
        return multiscale_mean(results, key)
    return results.n if key == "n" else results.mean(key)


# Such a function gives further statistics of each problem, such as those that the summary needs.
MoreStatistics = Callable[[Tally | BucketSums, Options], Statistics]


class Report(Measure[Store]):
    offered: ClassVar[tuple[str, ...]]

    def __init__(
        self,
        n_bins: Bins = 15,
        confidence_level: float = 0.95,
        keys: Collection[str] | None = None,
        more: MoreStatistics | None = None,
        cutoff: float = 0,
    ) -> None:
        """Compute the statistics of `keys`, by default all that are offered, and those of `more`.

        Where classes are averaged, a class's own p-value is worked out only if it is below `cutoff`
        or decides the combined one.
        """
        wanted = set(self.offered if keys is None else keys)
        if ADJUSTED in wanted:
            wanted.add("pvalue")
        self.keys = tuple(key for key in self.offered if key in wanted)
        self._more, self._cutoff = more, cutoff
        check_confidence_level(confidence_level)
        self.rule, self.level = bin_rule(n_bins), float(confidence_level)

    def value(self, samples: Samples[Store]) -> dict[str, Tensor]:
        return self.evaluate(samples).values()

    def evaluate(
        self, samples: Samples[Store], drawn: bool = False, index: int | None = None
    ) -> Evaluation:
        """Compute the statistics, and warn of what makes them invalid.

        An evaluation that is to be `drawn` keeps the samples of the class `index`, or by default
        those of the class with the smallest p-value.
        """
        options = samples.options
        if index is not None and not options.per_class:
            raise ValueError(f"class_index={index!r} needs mode='classwise' or multilabel.")
        if index is not None:
            check_integer("class_index", index, 0, options.num_problems - 1)
        cutoff = 1 if options.average is None or index is not None else self._cutoff
        parts, problem, best, first = [], None, math.nan, 0
        for source, found in self.statistics(samples, AdaptiveTest(cutoff)):
            parts.append(found)
            ranking = _ranking(found, first, index) if drawn else []
            if ranking and not min(ranking) >= best:
                row = ranking.index(best := min(ranking))
                kept = source.row(row) if isinstance(source, Tally) else source
                problem = DrawnProblem(first + row, kept, index is None)
            first += len(found["n"])
        results = collect(samples, parts)
        self.warn_if_invalid(results)
        return Evaluation(self.keys, self.rule, self.level, results, problem)

    def statistics(
        self, samples: Samples[Any], test: AdaptiveTest
    ) -> Iterator[tuple[Tally | BucketSums, Statistics]]:
        """Yield a few problems at a time, each time with their statistics.

        `test` says which p-values are needed, and the others may be given as 1.
        """
        for source, found in self._statistics(samples, test):
            yield source, found | self._more(source, samples.options) if self._more else found

    @abstractmethod
    def _statistics(
        self, samples: Samples[Any], test: AdaptiveTest
    ) -> Iterator[tuple[Tally | BucketSums, Statistics]]: ...

    @abstractmethod
    def warn_if_invalid(self, results: Results) -> None: ...

    def _asks(self, *keys: str) -> bool:
        is_rooted = "multiscale_ece" in keys and "rms_ece" in self.keys
        return is_rooted or any(key in self.keys for key in keys)


def _ranking(found: Statistics, first: int, wanted: int | None) -> list[float]:
    """Return a number for each problem from `first` on, which is least for the one to draw."""
    n = found["n"]
    if wanted is None:
        return found.get("log_p", 0 * n).nan_to_num(0).where(n >= 2, torch.inf).tolist()
    return [abs(row - wanted) for row in range(first, first + len(n))]
