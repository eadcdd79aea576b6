"""What the two reports have in common, so that the callback and the diagrams can take either."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import ClassVar

from torch import Tensor

from .._inputs.arguments import check_confidence_level
from .._inputs.options import Options
from .._state.samples import Samples
from .._state.store import Store
from .._tally.folds import Folds
from .._tally.tally import Tally
from ._binned_ece import Bins, bin_rule
from ._results import Results, collect

Figures = dict[str, Tensor]  # for each row; "n" is among them, and "log_p" if there is a p-value


class Report(ABC):
    keys: ClassVar[tuple[str, ...]]

    def __init__(self, n_bins: Bins, confidence_level: float) -> None:
        check_confidence_level(confidence_level)
        self.rule, self.level = bin_rule(n_bins), float(confidence_level)

    @abstractmethod
    def store(self, options: Options, resolution: int | None = None) -> Store: ...

    @abstractmethod
    def figures(
        self, samples: Samples, only_smallest: bool
    ) -> Iterator[tuple[Tally | Folds, Figures]]:
        """Some rows at a time. With `only_smallest`, every p-value but the smallest may be 1."""

    @abstractmethod
    def _summary(self, results: Results) -> dict[str, Tensor]: ...

    def value(
        self, samples: Samples, watch: Callable[[Tally | Folds, Figures], None] | None = None
    ) -> dict[str, Tensor]:
        parts = []
        for source, figures in self.figures(samples, samples.options.average == "macro"):
            parts.append(figures)
            if watch:
                watch(source, figures)
        summary = self._summary(collect(samples, parts))
        return {key: summary[key] for key in self.keys}
