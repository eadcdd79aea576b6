"""This measure runs the tests of calibration."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, get_args

from torch import Tensor

from .._inputs.options.arguments import check_choice, check_resamples, check_seed
from .._stats.estimates.rank_ece import rank_ece
from .._stats.hypothesis_tests import classical, paper
from .._stats.hypothesis_tests.adaptive import AdaptiveTest
from .._stats.hypothesis_tests.monte_carlo import monte_carlo
from .._stats.resampling import DEFAULT_RESAMPLES
from .._tally.tally import Tally
from .measure import Tallied, TallyMeasure
from .results import TestOutcome, evaluate, evaluate_rows

TestMethod = Literal[
    "adaptive",
    "asymptotic",
    "finite",
    "monte_carlo",
    "kuiper",
    "kolmogorov_smirnov",
    "spiegelhalter",
]

_CLASSICAL = {
    "kuiper": classical.kuiper,
    "kolmogorov_smirnov": classical.kolmogorov_smirnov,
    "spiegelhalter": classical.spiegelhalter,
}


@dataclass(frozen=True)
class TestMeasure(TallyMeasure):
    method: TestMethod
    n_resamples: int | None
    seed: int

    def __post_init__(self) -> None:
        check_choice("method", self.method, get_args(TestMethod))
        check_resamples(self.n_resamples)
        check_seed(self.seed)

    def value(self, samples: Tallied) -> Tensor:
        return self.result(samples)[1]

    def result(self, samples: Tallied) -> TestOutcome:
        samples = samples.independent()
        if test := _CLASSICAL.get(self.method):
            results = evaluate(
                samples, lambda t: dict(zip(("value", "log_p"), test(t), strict=True))
            )
            reason = (
                "Spiegelhalter's test is blind to predictions of 1/2, and all others are 0 or 1"
            )
            return results.explain_nan(("value", "log_p"), reason).test(None)
        draws, seed = int(self.n_resamples or DEFAULT_RESAMPLES), int(self.seed)
        cutoff = 0 if samples.options.average == "macro" else 1
        tests: dict[str, Callable[[Tally], Tensor]] = {
            "adaptive": AdaptiveTest(cutoff, 1, self.n_resamples, seed),
            "asymptotic": paper.asymptotic,
            "finite": paper.finite,
            "monte_carlo": lambda row: monte_carlo(row, draws, seed),
        }

        def statistics(tally: Tally) -> dict[str, Tensor]:
            return {"value": rank_ece(tally), "log_p": tests[self.method](tally)}

        if self.method == "monte_carlo":
            return evaluate_rows(samples, statistics, ("value", "log_p")).test(draws + 1)
        return evaluate(samples, statistics).test(None)
