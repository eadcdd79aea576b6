"""rankECE, its interval, and the bound on what recalibration could gain."""

from dataclasses import dataclass
from typing import Literal, get_args

from torch import Tensor
from typing_extensions import Unpack

from .._inputs.arguments import check_choice, check_confidence_level, check_integer, check_seed
from .._inputs.conversion import Values
from .._inputs.options import Options, SharedOptions
from .._state.samples import Samples
from .._stats.estimates import intervals
from .._stats.estimates import rank_ece as formula
from .._stats.estimates.intervals import IntervalMethod
from .._tally.tally import Tally
from ._results import Results, Statistic, evaluate, evaluate_rows

Ties = Literal["average", "random"]


@dataclass(frozen=True)
class RankMeasure:
    ties: Ties
    seed: int

    def __post_init__(self) -> None:
        check_choice("ties", self.ties, get_args(Ties))
        check_seed(self.seed)

    def value(self, samples: Samples) -> Tensor:
        return self._evaluate(samples, lambda tally: {"value": formula.rank_ece(tally)}).mean(
            "value"
        )

    def interval(
        self, samples: Samples, level: float, method: IntervalMethod
    ) -> tuple[Tensor, Tensor]:
        results = self._ends(samples, level, method)
        return results.mean("low"), results.mean("high")

    def excess_risk(
        self, samples: Samples, pieces: int, level: float, method: IntervalMethod
    ) -> Tensor:
        check_integer("pieces", pieces, 1, 2**53)
        results = self._ends(samples, level, method)
        high, n = results.values["high"], results.values["n"]
        # The population's rankECE is never negative, though its upper limit can be.
        results.values["squared"] = high.clamp(min=0) + 8 * (int(pieces) + 1) / n
        return results.mean("squared").sqrt()

    def _ends(self, samples: Samples, level: float, method: IntervalMethod) -> Results:
        check_confidence_level(level)
        check_choice("method", method, get_args(IntervalMethod))

        def ends(tally: Tally) -> dict[str, Tensor]:
            low, high = intervals.rank_ece_interval(tally, level, method)
            return {"low": low, "high": high}

        return self._evaluate(samples, ends)

    def _evaluate(self, samples: Samples, statistic: Statistic) -> Results:
        if self.ties == "average":
            return evaluate(samples, statistic)
        return evaluate_rows(
            samples, lambda row: statistic(formula.break_ties(row, int(self.seed)))
        )


def rank_ece(
    preds: Values,
    target: Values,
    *,
    ties: Ties = "average",
    seed: int = 0,
    **options: Unpack[SharedOptions],
) -> Tensor:
    """Estimate the squared calibration error as the mean product of neighbouring residuals.

    The estimate can be negative.

    Args:
        ties: "average" over all orderings of equal predictions, or one "random" ordering.
        seed: Fixes the random ordering.
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> rank_ece([0.1, 0.3, 0.6, 0.9], [1, 1, 0, 0])
        tensor(0.1875, dtype=torch.float64)
    """
    return RankMeasure(ties, seed).value(Samples.of(Options.of("rank_ece", options), preds, target))


def rank_ece_interval(
    preds: Values,
    target: Values,
    *,
    confidence_level: float = 0.95,
    method: IntervalMethod = "asymptotic",
    ties: Ties = "average",
    seed: int = 0,
    **options: Unpack[SharedOptions],
) -> tuple[Tensor, Tensor]:
    """Give a confidence interval `(low, high)` for the expected value of rankECE.

    Args:
        confidence_level: The probability of coverage.
        method: "asymptotic", or "finite", which is proved for every n and much wider.
        ties: As in `rank_ece`.
        seed: As in `rank_ece`.
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> low, high = rank_ece_interval([0.9] * 1000, [1, 0] * 500)
        >>> print(f"{low:.3f} to {high:.3f}")
        0.136 to 0.185
    """
    samples = Samples.of(Options.of("rank_ece_interval", options), preds, target, independent=True)
    return RankMeasure(ties, seed).interval(samples, confidence_level, method)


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

    Args:
        pieces: The number of monotone pieces that a recalibration may have.
        confidence_level: As in `rank_ece_interval`.
        method: As in `rank_ece_interval`.
        ties: As in `rank_ece`.
        seed: As in `rank_ece`.
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> print(f"{excess_risk_bound([0.5] * 10_000, [1, 0] * 5000):.2f}")
        0.04
    """
    samples = Samples.of(Options.of("excess_risk_bound", options), preds, target, independent=True)
    return RankMeasure(ties, seed).excess_risk(samples, pieces, confidence_level, method)
