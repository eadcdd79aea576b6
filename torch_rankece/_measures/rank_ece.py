"""This measure computes rankECE, its interval and the bound on excess risk."""

from dataclasses import dataclass
from typing import Literal, get_args

from torch import Tensor

from .._inputs.options.arguments import (
    check_choice,
    check_confidence_level,
    check_integer,
    check_seed,
)
from .._stats.estimates import intervals
from .._stats.estimates import rank_ece as formula
from .._stats.estimates.intervals import IntervalMethod
from .._tally.tally import Tally
from .measure import Tallied, TallyMeasure
from .results import Results, Statistic, evaluate, evaluate_rows

Ties = Literal["average", "random"]


@dataclass(frozen=True)
class RankMeasure(TallyMeasure):
    ties: Ties
    seed: int

    def __post_init__(self) -> None:
        check_choice("ties", self.ties, get_args(Ties))
        check_seed(self.seed)

    def value(self, samples: Tallied) -> Tensor:
        results = self._evaluate(samples, lambda x: {"value": formula.rank_ece(x)}, ("value",))
        return results.mean("value")

    def interval(
        self, samples: Tallied, level: float, method: IntervalMethod
    ) -> tuple[Tensor, Tensor]:
        results = self._ends(samples, level, method)
        return results.mean("low"), results.mean("high")

    def excess_risk(
        self, samples: Tallied, pieces: int, level: float, method: IntervalMethod
    ) -> Tensor:
        check_integer("pieces", pieces, 1, 2**53)
        results = self._ends(samples, level, method)
        high, n = results.values["high"], results.values["n"]
        # The population's rankECE is never negative, though its upper limit can be.
        results.values["squared"] = high.clamp(min=0) + 8 * (int(pieces) + 1) / n
        return results.mean("squared").sqrt()

    def _ends(self, samples: Tallied, level: float, method: IntervalMethod) -> Results:
        check_confidence_level(level)
        check_choice("method", method, get_args(IntervalMethod))

        def ends(tally: Tally) -> dict[str, Tensor]:
            low, high = intervals.rank_ece_interval(tally, level, method)
            return {"low": low, "high": high}

        return self._evaluate(samples.independent(), ends, ("low", "high"))

    def _evaluate(self, samples: Tallied, statistic: Statistic, names: tuple[str, ...]) -> Results:
        if self.ties == "average":
            return evaluate(samples, statistic)
        return evaluate_rows(
            samples, lambda row: statistic(formula.break_ties(row, int(self.seed))), names
        )
