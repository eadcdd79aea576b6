"""Compute rankECE, equation (2.1) of Chatterjee and Barber, with ties as in their Remark F.1.

A tie has m samples, whose residuals r give S = Σ r and Q = Σ r². The mark ' means the next tie.
"""

import math
from dataclasses import dataclass
from typing import Literal, TypeVar, get_args

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._inputs.conversion import Values, tensor_without_wait
from .._inputs.options import (
    Options,
    SharedOptions,
    check_choice,
    check_confidence_level,
    check_integer,
    check_seed,
    with_option_docs,
)
from .._state.chunks import at, dot
from .._state.tally import Tally, Window
from .measure import Interval, Results, Statistic, Tallied, TallyMeasure, evaluate, evaluate_rows
from .null import asymptotic_cumulants, normal_quantile, paper_terms, within_tie_terms


def within_ties(window: Window) -> Tensor:
    """Return Σ (S² - Q) / m."""
    return dot(at(window.residual_pairs), at(window.inverse_count))


def between_ties(window: Window) -> Tensor:
    """Return Σ (S / m)(S' / m')."""
    return dot(at(window.residual_mean), at(window.residual_mean, 1))


def neighbour_products(tally: Tally) -> Tensor:
    """Return T, which is n times rankECE."""
    if tally.repeated is tally:
        tally.prepare(within_ties, between_ties)
    return tally.repeated.total(within_ties) + tally.total(between_ties)


def rank_ece_of(tally: Tally) -> Tensor:
    """Return the mean product of neighbouring residuals, averaged over all orderings of ties."""
    return neighbour_products(tally) / tally.n


def break_ties(row: Tally, seed: int) -> Tally:
    """Return the row with a column for every sample, and ties in a seeded random order."""
    value, label = row.shuffled(seed)
    value, order = value.sort(stable=True)
    positives = label[order][None]
    count = torch.ones_like(positives, dtype=torch.int32)
    return Tally(value[None], count, positives, row.n, row.max_n, row.precision, max_repeated=0)


def score_terms(window: Window) -> Tensor:
    """Return Σ r and Σ r²."""
    return torch.stack([at(window.residual_sum).sum(1), at(window.residual_squares).sum(1)])


def bias(tally: Tally) -> Tensor:
    """Return the mean of z - y."""
    return -tally.total(score_terms)[0] / tally.n


def brier(tally: Tally) -> Tensor:
    """Return the mean of r²."""
    return tally.total(score_terms)[1] / tally.n


IntervalMethod = Literal["asymptotic", "finite"]
_Size = TypeVar("_Size", float, Tensor)
_LARGE = 4  # A tie of so many samples or more counts as large.


def pair_variance(tally: Tally) -> tuple[Tensor, Tensor]:
    """Return Σ a_ij² r_i² r_j² over the pairs within ties, and over those between neighbours."""
    return tally.repeated.total(tied_squares), tally.total(neighbouring_squares)


def tied_squares(window: Window) -> Tensor:
    return 2 * dot(
        at(window.residual_squares**2 - window.residual_fourths()), at(window.inverse_count) ** 2
    )


def neighbouring_squares(window: Window) -> Tensor:
    link = window.mean_square * window.inverse_count
    return dot(at(link), at(link, 1))


def _signal_weights(m: _Size) -> tuple[_Size, _Size]:
    """Return the weights of s μ² and of μ⁴ in the variance, for a tie of m samples."""
    w = (1 - 1 / m) ** 2 + 1  # 2(m - 1)/m + 1/m²
    return 4 * m - 2 * w, w - 3 * m


# Each size from 0 to `_LARGE` has both weights. Padding and large ties get zeros.
_SMALL_TIE_WEIGHTS = [0, 0, *(x for m in range(1, _LARGE) for x in _signal_weights(m)), 0, 0]


def small_tie_signal(window: Window) -> Tensor:
    """Return the small ties' share of the signal in the variance of T = Σ_{i<j} a_ij r_i r_j.

    With μ = E[r | z] and s = E[r² | z], and w a tie's share of Σ a_ij²,

        Var T + n rankECE² ≈ Σ a_ij² s_i s_j + Σ_ties (4m - 2w) s μ² + (w - 3m) μ⁴.

    A tie of four or more has unbiased estimates of s μ² and μ⁴ of its own. A smaller one borrows
    its neighbours' residuals. Without ties m = w = 1, and with P_i = r_i r_(i+1) this is
    Σ P_i² + 2 Σ P_i P_(i+1) - 2 Σ P_i P_(i+2).
    """
    mu, m = window.residual_mean, at(window.integer_count).clamp(max=_LARGE).long()
    weights = tensor_without_wait(_SMALL_TIE_WEIGHTS, mu.dtype, mu.device).view(-1, 2).T
    of_s, of_mu2 = (weight.expand(len(m), -1).gather(1, m) for weight in weights)
    over_mu2 = of_s.mul_(at(window.mean_square)).addcmul_(of_mu2.mul_(at(mu)), at(mu, 2))
    return dot(over_mu2.mul_(at(mu, -1)), at(mu, 1))


def large_tie_signal(window: Window) -> Tensor:
    """Return the large ties' share of the signal in Var T, and the labels' spread within ties."""
    m, squares, pairs = at(window.count), at(window.residual_squares), at(window.residual_pairs)
    cubes, fourths = at(torch.sub(*window.signed_cubes())), at(window.residual_fourths())
    square_pairs = squares.square() - fourths  # Σ r_i² r_j²
    triples = squares * pairs - 2 * (cubes * at(window.residual_sum) - fourths)  # Σ r_i² r_j r_k
    quadruples = pairs.square() - 4 * triples - 2 * square_pairs
    per_triple = (m - 3).clamp(0, 1) / (m * (m - 1) * (m - 2)).clamp(min=1)  # Small ties get 0.
    of_s, of_mu2 = _signal_weights(m.clamp(min=1))
    large = dot(of_s * triples + of_mu2 * quadruples / (m - 3).clamp(min=1), per_triple)
    # The spread is Σ (m - 1) Var(y | z), weighted by s since the noisy ties matter most.
    spread = dot(
        at((window.count - window.positives) * window.positives),
        at(window.mean_square * window.inverse_count),
    )
    return torch.stack([large, spread])


# The asymptotic interval needs these totals over the ties of two or more, and over all ties.
INTERVAL_REPEATED_TERMS = within_ties, tied_squares, large_tie_signal, within_tie_terms
INTERVAL_TERMS = between_ties, neighbouring_squares, small_tie_signal, paper_terms, score_terms


def rank_ece_ends(tally: Tally, level: float, method: IntervalMethod) -> tuple[Tensor, Tensor]:
    if method == "asymptotic":
        tally.repeated.prepare(*INTERVAL_REPEATED_TERMS)
        tally.prepare(*INTERVAL_TERMS)
    estimate, n = rank_ece_of(tally), tally.n
    if method == "finite":
        half = (81 * math.log(2 / (1 - level)) / (32 * n)).sqrt()
        return estimate - half, estimate + half
    within, between = pair_variance(tally)
    large, spread = tally.repeated.total(large_tie_signal)
    variance = within + between + tally.total(small_tie_signal) + large - n * estimate**2
    variance = torch.maximum(variance, within + between / 4)  # Its estimate can be negative.
    quantile = normal_quantile(level)

    # With large ties T is like a noncentral chi-square, whose variance grows by `slope` with each
    # unit of its mean, so the interval is taken on the square-root scale, where it is constant.
    # A single tie has just that law. Without ties the slope is 0, which leaves ± quantile · sd.
    slope = (4 * spread / tally.total(score_terms)[1]).nan_to_num(0)
    deviation = (variance + slope**2 / 8).sqrt()
    above = quantile * (deviation + quantile * slope / 4)
    below = distance_below(deviation, slope, quantile)

    # With rare events T counts a few neighbouring pairs of them, and seeing none does not make it
    # certain. Like Wilson's interval at a count of 0, allow for quantile² unseen pairs above, and
    # below for the variance that the predictions themselves imply.
    implied, _, jumps = asymptotic_cumulants(tally)  # One such pair adds jumps / implied.
    unseen = quantile**2 * (jumps / implied).nan_to_num(0)
    below = below.where(above >= unseen, below.maximum(quantile * implied.sqrt()))
    return estimate - below / n, estimate + above.maximum(unseen) / n


def distance_below(deviation: Tensor, slope: Tensor, quantile: float) -> Tensor:
    """Return the distance to the lower end, `quantile` deviations down on the square-root scale."""
    step = (deviation / slope).nan_to_num(0).clamp(max=quantile / 2)
    return step * (2 * deviation - step * slope)


Ties = Literal["average", "random"]


@dataclass(frozen=True)
class RankMeasure(TallyMeasure):
    ties: Ties
    seed: int

    def __post_init__(self) -> None:
        check_choice("ties", self.ties, get_args(Ties))
        check_seed(self.seed)

    def value(self, samples: Tallied) -> Tensor:
        results = self._evaluate(samples, lambda x: {"value": rank_ece_of(x)}, ("value",))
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
            low, high = rank_ece_ends(tally, level, method)
            return {"low": low, "high": high}

        return self._evaluate(samples.independent(), ends, ("low", "high"))

    def _evaluate(self, samples: Tallied, statistic: Statistic, names: tuple[str, ...]) -> Results:
        if self.ties == "average":
            return evaluate(samples, statistic)
        return evaluate_rows(samples, lambda row: statistic(break_ties(row, int(self.seed))), names)


@with_option_docs
def rank_ece(
    preds: Values,
    target: Values,
    *,
    ties: Ties = "average",
    seed: int = 0,
    **options: Unpack[SharedOptions],
) -> Tensor:
    """Estimate the squared calibration error as the mean product of neighbouring residuals.

    This is rankECE, equation (2.1) of Chatterjee and Barber, *A Ranking Approach for Measuring
    Calibration*. The residuals y - z are sorted by the prediction z, and the products of neighbours
    are summed and divided by n. The estimate can be negative, but its expected value lies between 0
    and the squared calibration error (Proposition 3.1). Ties are handled as in Appendix F, where
    Remark F.1 gives the average over their orderings.

    Args:
        ties: "average" over all orderings of equal predictions, or one "random" ordering.
        seed: Fixes the random ordering.
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> rank_ece([0.1, 0.3, 0.6, 0.9], [1, 1, 0, 0])
        tensor(0.1875, dtype=torch.float64)
    """
    measure = RankMeasure(ties, seed)
    return measure.value(measure.samples(Options.of("rank_ece", options), preds, target))


@with_option_docs
def rank_ece_interval(
    preds: Values,
    target: Values,
    *,
    confidence_level: float = 0.95,
    method: IntervalMethod = "asymptotic",
    ties: Ties = "average",
    seed: int = 0,
    **options: Unpack[SharedOptions],
) -> Interval:
    """Return a confidence interval `(low, high)` for the expected value of rankECE.

    That value can lie far below the squared calibration error, if the error oscillates too fast for
    n samples to show it. The "finite" interval is Proposition 2.1 of Chatterjee and Barber, *A
    Ranking Approach for Measuring Calibration*. The "asymptotic" one is this package's own, and its
    coverage is simulated; see docs/methods/statistics.md.

    Args:
        confidence_level: The probability of coverage.
        method: "asymptotic", or "finite", which is proved for every n and much wider.
        ties: "average" over all orderings of equal predictions, or one "random" ordering.
        seed: Fixes the random ordering.
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> low, high = rank_ece_interval([0.9] * 1000, [1, 0] * 500)
        >>> print(f"{low:.3f} to {high:.3f}")
        0.136 to 0.185
    """
    measure = RankMeasure(ties, seed)
    samples = measure.samples(Options.of("rank_ece_interval", options), preds, target)
    return Interval(*measure.interval(samples, confidence_level, method))


@with_option_docs
def excess_risk_bound(
    preds: Values,
    target: Values,
    *,
    pieces: int = 1,
    confidence_level: float = 0.95,
    method: IntervalMethod = "asymptotic",
    ties: Ties = "average",
    seed: int = 0,
    **options: Unpack[SharedOptions],
) -> Tensor:
    """Bound what recalibration could gain for decisions made by thresholding the predictions.

    The bound is √(U + 8(pieces + 1)/n), with U the upper end of `rank_ece_interval`. It holds for
    every threshold τ, where a false positive costs τ and a false negative 1 - τ.

    It is Theorem B.1 of Chatterjee and Barber, *A Ranking Approach for Measuring Calibration*, with
    U in place of the population's rankECE.

    Args:
        pieces: The number of monotone pieces that a recalibration may have.
        confidence_level: The probability of coverage.
        method: "asymptotic", or "finite", which is proved for every n and much wider.
        ties: "average" over all orderings of equal predictions, or one "random" ordering.
        seed: Fixes the random ordering.
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> print(f"{excess_risk_bound([0.5] * 10_000, [1, 0] * 5000):.2f}")
        0.04
    """
    measure = RankMeasure(ties, seed)
    samples = measure.samples(Options.of("excess_risk_bound", options), preds, target)
    return measure.excess_risk(samples, pieces, confidence_level, method)
