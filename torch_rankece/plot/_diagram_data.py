"""The one binary problem that a diagram shows, with its figures."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._inputs.options.arguments import check_integer
from .._inputs.options.names import Name
from .._inputs.options.shared import Options
from .._measures.report import Report
from .._state.samples import Samples
from .._state.stores.bins import BinStore
from .._stats.estimates.binned_ece import Strategy, bin_sums
from .._tally.fold_sums import FoldSums
from .._tally.tally import Tally
from . import _prepare as prepare
from ._text import label

HISTOGRAM_BINS = 50


@dataclass
class DiagramData(ABC):
    measure: Report
    options: Options
    name: str  # of the class, for the title
    statistics: dict[str, float]

    @property
    def n(self) -> int:
        return int(self.statistics["n"])

    @abstractmethod
    def reliability(self, strategy: Strategy) -> prepare.Reliability: ...

    @abstractmethod
    def histogram(self) -> Tensor: ...

    @abstractmethod
    def caption(self) -> str: ...

    def _estimate(self, label: str, key: str) -> str:
        value, low, high = (
            self.statistics.get(key + end, math.nan) for end in ("", "_low", "_high")
        )
        if key == "multiscale_ece":
            value, low, high = (max(x, 0) for x in (value, low, high))
        return f"{label} {value:.3g} ({low:.2g} to {high:.2g})"

    def _test(self) -> str:
        log10 = self.statistics.get("log_p", math.nan) / math.log(10)
        pvalue = f"1e{log10:.0f}" if log10 <= -300 else f"{10**log10:.2g}"
        return f"p = {pvalue}, n = {self.n:,}"


@dataclass
class TallyDiagramData(DiagramData):
    row: Tally

    def reliability(self, strategy: Strategy) -> prepare.Reliability:
        return prepare.reliability(self.row, self.measure.rule, strategy, self.measure.level)

    def histogram(self) -> Tensor:
        return bin_sums(self.row, HISTOGRAM_BINS)[0, 0]

    def caption(self) -> str:
        x = self.statistics
        binned = f"Binned: squared {x['binned_ece']:.3g}, L1 {x['ece']:.3g}"
        estimates = (
            self._estimate("Multiscale", "multiscale_ece"),
            self._estimate("rankECE", "rank_ece"),
        )
        return "\n".join([*estimates, binned, self._test()])


@dataclass
class FoldDiagramData(DiagramData):
    folds: FoldSums

    def reliability(self, strategy: Strategy) -> prepare.Reliability:
        assert not isinstance(self.measure.rule, str)
        return prepare.clustered_reliability(
            self.folds, self.measure.rule, strategy, self.measure.level
        )

    def histogram(self) -> Tensor:
        bins = BinStore.of(1, HISTOGRAM_BINS).cell_of(self.folds.value)
        return self.folds.entries.new_zeros(HISTOGRAM_BINS).index_add(0, bins, self.folds.entries)

    def caption(self) -> str:
        binned = f"Binned: L1 {self.statistics['ece']:.3g}"
        return "\n".join([self._estimate("Multiscale", "multiscale_ece"), binned, self._test()])


class ProblemSelector:
    """Watches a report, and keeps the given problem or the one with the smallest p-value."""

    data: DiagramData

    def __init__(
        self,
        measure: Report,
        options: Options,
        class_index: int | None = None,
        class_names: Sequence[Name] | None = None,
    ) -> None:
        if class_index is not None:
            if not options.per_class:
                raise ValueError(
                    f"class_index={class_index!r} needs mode='classwise' or multilabel."
                )
            check_integer("class_index", class_index, 0, options.num_problems - 1)
        self._measure, self._options, self._wanted = measure, options, class_index
        self._first, self._best, self._class_names = 0, math.nan, class_names

    def __call__(self, source: Tally | FoldSums, statistics: dict[str, Tensor]) -> None:
        n, first = statistics["n"], self._first
        self._first += len(n)
        if self._wanted is None:
            scores = statistics.get("log_p", n * 0).where(n >= 2, torch.inf).tolist()
        else:
            scores = [abs(index - self._wanted) for index in range(first, self._first)]
        if not min(scores) >= self._best:
            self._best = min(scores)
            row = scores.index(self._best)
            own = torch.stack([x[row] for x in statistics.values()]).tolist()
            common = (
                self._measure,
                self._options,
                self._name(first + row),
                dict(zip(statistics, own, strict=True)),
            )
            if isinstance(source, Tally):
                self.data = TallyDiagramData(*common, source.row(row))
            else:
                self.data = FoldDiagramData(*common, source)

    def _name(self, index: int) -> str:
        options = self._options
        if not options.per_class:
            return ""
        chosen = f" (smallest p of {options.num_problems:,})" * (
            self._wanted is None and options.num_problems > 1
        )
        name = label(self._class_names[index]) if self._class_names else index
        return f", {'label' if options.task == 'multilabel' else 'class'} {name}{chosen}"


def diagram_data(samples: Samples, measure: Report, class_index: int | None) -> DiagramData:
    selector = ProblemSelector(measure, samples.options, class_index)
    for source, statistics in measure.statistics(samples, only_smallest=class_index is None):
        selector(source, statistics)
    return selector.data
