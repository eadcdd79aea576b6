"""What the two reports have in common, so that the callback and the diagrams can take either."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from typing import ClassVar

from torch import Tensor

from .._inputs.options.arguments import check_confidence_level
from .._inputs.options.shared import Options
from .._state.samples import Samples
from .._state.stores.base import Store
from .._stats.hypothesis_tests.holm import holm
from .._tally.fold_sums import FoldSums
from .._tally.tally import Tally
from .binned_ece import Bins, bin_rule
from .results import Results, collect

Statistics = dict[str, Tensor]  # for each row; "n" is among them, and "log_p" if there is a p-value
Source = Tally | FoldSums  # what they were computed from

ADJUSTED = "pvalue_adjusted"


class Report(ABC):
    offered: ClassVar[tuple[str, ...]]

    def __init__(
        self, n_bins: Bins, confidence_level: float, keys: Collection[str] | None = None
    ) -> None:
        """Only `keys` need be computed; by default all that are offered."""
        wanted = set(self.offered if keys is None else keys)
        wanted |= {"pvalue"} if ADJUSTED in wanted else set()
        self.keys = tuple(key for key in self.offered if key in wanted)
        check_confidence_level(confidence_level)
        self.rule, self.level = bin_rule(n_bins), float(confidence_level)

    @abstractmethod
    def store(self, options: Options, resolution: int | None = None) -> Store: ...

    @abstractmethod
    def statistics(
        self, samples: Samples, only_smallest: bool
    ) -> Iterator[tuple[Source, Statistics]]:
        """Some rows at a time. With `only_smallest`, every p-value but the smallest may be 1."""

    @abstractmethod
    def _aggregate(self, results: Results) -> dict[str, Tensor]: ...

    def _asks(self, *keys: str) -> bool:
        return any(key in self.keys for key in keys)

    def value(
        self,
        samples: Samples,
        observer: Callable[[Source, Statistics], None] | None = None,
    ) -> dict[str, Tensor]:
        parts = []
        for source, statistics in self.statistics(samples, samples.options.average == "macro"):
            parts.append(statistics)
            if observer:
                observer(source, statistics)
        report = self.aggregate(collect(samples, parts))
        if samples.options.unaveraged and "pvalue" in report:
            report[ADJUSTED] = holm(report["pvalue"])
        return report

    def aggregate(self, results: Results) -> dict[str, Tensor]:
        found = self._aggregate(results)
        return {key: found[key] for key in self.keys}
