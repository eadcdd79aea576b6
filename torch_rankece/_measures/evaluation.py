"""An evaluation holds a report's statistics, which the dict, the summary and the diagrams read."""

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
# Each p-value's natural logarithm is held in the statistic of this name.
_LOG_PVALUES = {"pvalue": "log_p", "pvalue_asymptotic": "asymptotic", "pvalue_finite": "finite"}


class Problem(NamedTuple):
    """This is the binary problem that a diagram shows."""

    row: int
    source: Tally | FoldSums
    is_worst: bool  # This says whether it was chosen for having the smallest p-value.


@dataclass(frozen=True)
class Evaluation:
    """This holds a report's statistics. Any warning of their validity has already been given."""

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
