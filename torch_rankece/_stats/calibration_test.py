"""The tests of the hypothesis that predictions are calibrated. Each gives its p-value's log."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, get_args

import torch
from torch import Tensor
from torch.special import log_ndtr
from typing_extensions import Unpack

from .._budgets import chunk_size
from .._inputs.conversion import Values
from .._inputs.options import (
    Options,
    SharedOptions,
    check_choice,
    check_resamples,
    check_seed,
    with_option_docs,
)
from .._state.chunks import at, chunk_bounds, dot
from .._state.tally import Tally, Window
from .adaptive import AdaptiveTest
from .measure import (
    CalibrationTestResult,
    Tallied,
    TallyMeasure,
    TestOutcome,
    evaluate,
    evaluate_rows,
)
from .null import (
    DEFAULT_RESAMPLES,
    asymptotic_cumulants,
    binomial,
    counted_log_pvalue,
    draws_by_round,
    log_pearson_tail,
    neighbour_variances,
    seeded_generator,
)
from .rank_ece import neighbour_products, rank_ece_of, score_terms

# The next two tests extend to ties those in Chatterjee and Barber's paper.
#
# The paper is "A Ranking Approach for Measuring Calibration". Its statistic is T = n · rankECE.


def asymptotic_test(tally: Tally) -> Tensor:
    """Return the log p-value of Corollary 3.1's normal test, with a skewed tail for ties."""
    variance, third, _ = asymptotic_cumulants(tally)
    return log_pearson_tail(neighbour_products(tally), variance, third)


def finite_test(tally: Tally) -> Tensor:
    """Return the log p-value of Proposition 3.4's test, which inverts Bernstein's bound.

    It is p = 2 exp(-L), where T = 2√(sL) + 2L/3 and s sums the products of neighbours' z(1 - z).
    """
    t, s = neighbour_products(tally), neighbour_variances(tally)
    root = t / (s.sqrt() + (s + 2 * t / 3).sqrt())
    return (math.log(2) - root**2).clamp(max=0).where(t > 0, 0)


def monte_carlo(row: Tally, draws: int, seed: int) -> Tensor:
    """Return the log p-value of a tally with one row, from `draws` sets of redrawn labels."""
    device, width = row.value.device, row.value.shape[1]
    rng = seeded_generator(seed, device)
    # Σ r² bounds the size of the terms, and so the rounding error of an equal statistic.
    threshold = neighbour_products(row) - 1e-12 * row.total(score_terms)[1]
    as_extreme = torch.zeros_like(threshold)
    for size in draws_by_round(draws, width, device):
        positives = row.count.new_empty(size, width)
        for start, stop in chunk_bounds(1, width, device, least=chunk_size(device)):
            count, z = row.count[:, start:stop], row.value[:, start:stop].double()
            positives[:, start:stop] = binomial(count, z, size, width == row.max_n, rng)
        as_extreme += (neighbour_products(row.relabelled(positives)) >= threshold).sum()
    return counted_log_pvalue(as_extreme, draws)


# The classical tests are those of Arrieta-Ibarra et al. (2022) and of Spiegelhalter (1986).
#
# Predictions are z, residuals r = y - z, and v = z(1 - z). Q is the normal law's upper tail. C is
# the running sum of r in order of z, divided by √Σv. It starts at 0 and is read only at the ends of
# ties.


_TERMS = 40  # Forty terms make each p-value's series converge for every x above `one_below`.


def kolmogorov_smirnov(tally: Tally) -> tuple[Tensor, Tensor]:
    """Return the statistic x = max |C| and the log of p = 4 Σ (-1)^(k-1) Q((2k - 1)x)."""
    low, high = _extremes(tally)
    x, k = torch.maximum(high, -low), _counting(tally)
    return x, _log_series(x, 4 * torch.ones_like(k), 2 * k - 1, one_below=0.2)


def kuiper(tally: Tally) -> tuple[Tensor, Tensor]:
    """Return the statistic x = max C - min C and the log of p = 8 Σ (-1)^(k-1) k Q(kx)."""
    low, high = _extremes(tally)
    x, k = high - low, _counting(tally)
    return x, _log_series(x, 8 * k, k, one_below=0.35)


def spiegelhalter(tally: Tally) -> tuple[Tensor, Tensor]:
    """Return the statistic x = Σ r(1 - 2z) / √Σ (1 - 2z)² v and the log of p = 2 Q(|x|).

    Both are NaN if some predictions are 1/2 and all the others are a correct 0 or 1.
    """
    total, variance, v_sum = tally.total(_spiegelhalter_terms)
    x = (total / variance.sqrt()).where((total != 0) | (v_sum > 0), 0)
    return x, (math.log(2) + log_ndtr(-x.abs())).clamp(max=0)


def _spiegelhalter_terms(window: Window) -> Tensor:
    weight, v = 1 - 2 * at(window.value), at(window.variance_sum)
    return torch.stack([dot(at(window.residual_sum), weight), dot(weight**2, v), v.sum(1)])


def _extremes(tally: Tally) -> tuple[Tensor, Tensor]:
    """Return the minimum and the maximum of each row's scaled running sum C."""
    low = high = reached = variance = torch.zeros_like(tally.n)
    for window in tally.windows():
        running = reached[:, None] + at(window.residual_sum).cumsum(1)
        low, high = low.minimum(running.amin(1)), high.maximum(running.amax(1))
        reached, variance = running[:, -1], variance + dot(at(window.count), at(window.variance))
    return (low / variance.sqrt()).where(low < 0, 0), (high / variance.sqrt()).where(high > 0, 0)


def _counting(tally: Tally) -> Tensor:
    return torch.arange(1, _TERMS + 1, dtype=torch.float64, device=tally.n.device)


def _log_series(x: Tensor, coefficient: Tensor, multiple: Tensor, one_below: float) -> Tensor:
    """Return the log of Σ (-1)^(k-1) coefficient_k · Q(multiple_k · x).

    For x up to `one_below` the sum is 1 to 13 places, so the result is set to 0.
    """
    log_q: Tensor = log_ndtr(-multiple * x[:, None])
    # Dividing each term by the first Q keeps the series from underflowing.
    terms = coefficient * (log_q - log_q[:, :1]).nan_to_num(0).exp()
    series = (terms[:, ::2] - terms[:, 1::2]).sum(1)
    return (log_q[:, 0] + series.clamp(min=1e-300).log()).where(x > one_below, 0).clamp(max=0)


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
    "kuiper": kuiper,
    "kolmogorov_smirnov": kolmogorov_smirnov,
    "spiegelhalter": spiegelhalter,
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
            "asymptotic": asymptotic_test,
            "finite": finite_test,
            "monte_carlo": lambda row: monte_carlo(row, draws, seed),
        }

        def statistics(tally: Tally) -> dict[str, Tensor]:
            return {"value": rank_ece_of(tally), "log_p": tests[self.method](tally)}

        if self.method == "monte_carlo":
            return evaluate_rows(samples, statistics, ("value", "log_p")).test(draws + 1)
        return evaluate(samples, statistics).test(None)


@with_option_docs
def calibration_test(
    preds: Values,
    target: Values,
    *,
    method: TestMethod = "adaptive",
    n_resamples: int | None = None,
    seed: int = 0,
    **options: Unpack[SharedOptions],
) -> CalibrationTestResult:
    """Test the hypothesis that the predictions z are calibrated, E[y | z] = z.

    The samples must be independent. The "asymptotic" and "finite" tests are Corollary 3.1 and
    Proposition 3.4 of Chatterjee and Barber, *A Ranking Approach for Measuring Calibration*. The
    "kuiper" and "kolmogorov_smirnov" tests follow Arrieta-Ibarra et al. (2022), and "spiegelhalter"
    follows Spiegelhalter (1986). The "adaptive" test, and the extension of "asymptotic" to ties,
    are this package's own; see docs/methods/statistics.md.

    Args:
        method: "adaptive" looks at many scales at once. "asymptotic" and "finite" test rankECE, and
            "monte_carlo" does so exactly, by redrawing the labels. "kuiper", "kolmogorov_smirnov"
            and "spiegelhalter" are the classical tests, each with a statistic of its own.
        n_resamples: The number of simulated data sets: by default 999 for "monte_carlo", and up to
            9,999 where "adaptive" simulates. The other methods draw none.
        seed: Fixes the simulation. The global generator is not used.
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> result = calibration_test([0.9] * 1000, [1, 0] * 500)
        >>> bool(result.log10_pvalue < -100)
        True
    """
    measure = TestMeasure(method, n_resamples, seed)
    samples = measure.samples(Options.of("calibration_test", options), preds, target)
    return CalibrationTestResult(*measure.result(samples))
