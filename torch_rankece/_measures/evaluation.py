"""A report's statistics, of which the dict, the summary and the diagrams are three formats."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from .._inputs.options.shared import Options
from .._stats.estimates.binned_ece import BinRule
from .._stats.hypothesis_tests.holm import holm
from .._tally.fold_sums import FoldSums
from .._tally.tally import Tally
from .multiscale_ece import MULTISCALE_KEYS, multiscale_mean
from .results import Results

ADJUSTED = "pvalue_adjusted"
# The statistic behind each p-value, which is its natural logarithm.
_LOG_PVALUES = {"pvalue": "log_p", "pvalue_asymptotic": "asymptotic", "pvalue_finite": "finite"}


class Problem(NamedTuple):
    """The one that a diagram shows."""

    row: int
    source: Tally | FoldSums
    is_worst: bool  # whether it was chosen for its p-value


@dataclass(frozen=True)
class Evaluation:
    """Whoever makes one has warned of what makes it invalid."""

    keys: tuple[str, ...]
    rule: BinRule
    level: float
    results: Results
    problem: Problem | None

    @property
    def options(self) -> Options:
        return self.results.empty.options

    def values(self) -> dict[str, Tensor]:
        found = self._unmoved_values()
        if self.options.unaveraged and "pvalue" in found:
            found[ADJUSTED] = holm(found["pvalue"])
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
    if key in MULTISCALE_KEYS:
        return multiscale_mean(results, key)
    return results.n if key == "n" else results.mean(key)
