"""The tests of calibration."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, get_args

from torch import Tensor
from typing_extensions import Unpack

from .._inputs.arguments import check_choice, check_resamples, check_seed
from .._inputs.conversion import Values
from .._inputs.options import Options, SharedOptions
from .._state.samples import Samples
from .._stats.estimates.rank_ece import rank_ece
from .._stats.resampling import DEFAULT_RESAMPLES
from .._stats.tests import classical, paper
from .._stats.tests.adaptive import AdaptiveTest
from .._stats.tests.monte_carlo import monte_carlo
from .._tally.tally import Tally
from ._results import CalibrationTestResult, evaluate, evaluate_rows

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
class TestMeasure:
    method: TestMethod
    n_resamples: int | None
    seed: int

    def __post_init__(self) -> None:
        check_choice("method", self.method, get_args(TestMethod))
        check_resamples(self.n_resamples)
        check_seed(self.seed)

    def result(self, samples: Samples) -> CalibrationTestResult:
        if test := _CLASSICAL.get(self.method):
            results = evaluate(
                samples, lambda t: dict(zip(("value", "log_p"), test(t), strict=True))
            )
            reason = (
                "Spiegelhalter's test is blind to predictions of 1/2, and all others are 0 or 1"
            )
            return results.explain_nan(("value", "log_p"), reason).test(None)
        draws, seed = int(self.n_resamples or DEFAULT_RESAMPLES), int(self.seed)
        tests: dict[str, Callable[[Tally], Tensor]] = {
            "adaptive": AdaptiveTest(samples.options.average == "macro", self.n_resamples, seed),
            "asymptotic": paper.asymptotic,
            "finite": paper.finite,
            "monte_carlo": lambda row: monte_carlo(row, draws, seed),
        }
        exact = self.method == "monte_carlo"
        apply = evaluate_rows if exact else evaluate
        results = apply(samples, lambda t: {"value": rank_ece(t), "log_p": tests[self.method](t)})
        return results.test(draws + 1 if exact else None)


def calibration_test(
    preds: Values,
    target: Values,
    *,
    method: TestMethod = "adaptive",
    n_resamples: int | None = None,
    seed: int = 0,
    **options: Unpack[SharedOptions],
) -> CalibrationTestResult:
    """Test the hypothesis E[y | z] = z, for independent samples.

    Args:
        method: "adaptive" looks at many scales at once. "asymptotic" and "finite" are the paper's
            tests on rankECE, and "monte_carlo" is the exact one. "kuiper", "kolmogorov_smirnov" and
            "spiegelhalter" are the classical tests, each with a statistic of its own.
        n_resamples: Simulated data sets: by default 999 for "monte_carlo", and up to 9,999 where
            "adaptive" simulates. The other methods draw none.
        seed: Fixes the simulation. The global generator is not used.
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> result = calibration_test([0.9] * 1000, [1, 0] * 500)
        >>> bool(result.log10_pvalue < -100)
        True
    """
    measure = TestMeasure(method, n_resamples, seed)
    return measure.result(
        Samples.of(Options.of("calibration_test", options), preds, target, independent=True)
    )
