"""Tell when a model should answer, from the mistakes among its most confident answers."""

import math
from bisect import bisect_right
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import torch
from scipy.special import betaincc
from torch import Tensor
from torch.nn.functional import pad
from typing_extensions import Unpack

from .._inputs.batch import BinaryProblems
from .._inputs.conversion import Values
from .._inputs.options import Options, SharedOptions, check_confidence_level, with_option_docs
from .._state.chunks import chunk_bounds
from .._state.exact import FLOAT_OF_KEY, ExactStore, join, pack, tally_of
from .._state.tally import Tally
from .measure import Tallied, TallyMeasure, collect

_KEYS = ("auroc", "aurc", "threshold", "coverage", "risk", "n")
_SPACING = 1.5  # the ratio of successive starts; from 1.25 to 2 they answer about as much


def answers(samples: Tallied) -> Tally:
    """Return the tally of the confidence in each answer, whose positives are the right ones."""
    keys = join(samples.checked_data())
    if not samples.options.of_answers:
        z, ignored = (keys >> 1).view(FLOAT_OF_KEY[keys.dtype]), keys == torch.iinfo(keys.dtype).max
        keys = pack(BinaryProblems(z.maximum(1 - z), (keys & 1).bool() == (z > 0.5), ignored))
    return tally_of(keys).row(0)


def risk_curve(tally: Tally) -> Tensor:
    """Count the answers and the mistakes down to each tie, from the most confident and from 0."""
    counts = torch.cat([tally.count, tally.count - tally.positives]).flip(1)
    return pad(counts, (1, 0)).cumsum_(1)


def areas(curve: Tensor) -> tuple[Tensor, Tensor]:
    """Return AUROC and AURC, each averaged over the orders of every tie.

    The j-th of a tie's m answers, w of them wrong, brings the risk to (W + j w / m) / (N + j).
    Those risks add up to w + (W - N w / m) (H(N + m) - H(N)), with H the harmonic numbers.
    """
    pairs = risks = curve.new_zeros((), dtype=torch.float64)
    for start, stop in chunk_bounds(1, curve.shape[1] - 1, curve.device):
        answered, wrong = curve[:, start : stop + 1].double()
        m, w, right = answered.diff(), wrong.diff(), answered - wrong
        pairs = pairs + w @ (right[:-1] + right[1:]) / 2
        risks = risks + (wrong[:-1] - answered[:-1] * w / m) @ (answered + 1).digamma().diff()
    n, mistakes = curve[:, -1].double()
    return pairs / (mistakes * (n - mistakes)), (mistakes + risks) / n


def safe_ties(curve: np.ndarray, max_risk: float, level: float) -> int:
    """Return how many ties may be answered, by sequences of exact binomial tests.

    Each sequence gets an equal share of 1 - level, and lowers the threshold until a test fails. If
    it reaches the next one's start, it hands its share on. See docs/methods/publishing.md for why
    that keeps the level.
    """
    answered, wrong = curve
    starts = np.searchsorted(answered, _starts(int(answered[-1]), max_risk, level)).tolist()
    safe, allowed = 0, 0.0
    for start, stop in zip(starts, [*starts[1:], len(answered)], strict=True):
        tie, allowed = start, allowed + (1 - level) / len(starts)
        while tie < stop:
            # A later tie passes too if this many answers could afford its mistakes.
            pvalue = partial(_pvalue, max_risk, int(answered[tie]))
            if (end := bisect_right(wrong, allowed, tie, stop, key=pvalue)) == tie:
                allowed = 0
                break
            tie, safe = end, end - 1
    return safe


def _starts(n: int, max_risk: float, level: float) -> list[int]:
    """Return the rising numbers of answers at which a sequence starts. No label affects them."""
    fewest = math.log(1 - level) / math.log1p(-max_risk)  # Fewer fail even without a mistake.
    count = int(math.log(max(n / max(fewest, 1), 1), _SPACING)) - 1
    return [int(n / _SPACING**j) for j in range(count, 0, -1)] or [n]


def _pvalue(max_risk: float, answered: int, wrong: int) -> float:
    """Return the chance of so few mistakes at `max_risk`.

    One right answer is left out, since the threshold was put at an answer and not before the data.
    """
    right = answered - 1 - int(wrong)
    return float(betaincc(float(wrong + 1), float(right), max_risk)) if right > 0 else 1.0


class SelectiveMeasure(TallyMeasure):
    def __init__(self, max_risk: Any, confidence_level: float) -> None:
        if not isinstance(max_risk, Real) or not 0 < float(max_risk) < 1:
            raise ValueError(f"max_risk must be between 0 and 1, such as 0.05; got {max_risk!r}.")
        check_confidence_level(confidence_level)
        self.max_risk, self.level = float(max_risk), float(confidence_level)

    def store(self, options: Options, resolution: int | None = None) -> ExactStore:
        if options.per_class:
            raise ValueError(
                "A classwise or multilabel task has no single answer to give or to withhold. Leave "
                "mode out for a multiclass task, or pass one label's column as a binary task."
            )
        if resolution is not None:
            raise ValueError("The threshold needs the exact confidences. Leave resolution out.")
        return ExactStore(1)

    def value(self, samples: Tallied) -> dict[str, Tensor]:
        return self.evaluate(samples)[0]

    def evaluate(self, samples: Tallied) -> tuple[dict[str, Tensor], Tensor]:
        """Return the report and the `risk_curve`."""
        tally = answers(samples.independent("Keep one entry of each row."))
        curve = risk_curve(tally)
        safe = safe_ties(curve.cpu().numpy(), self.max_risk, self.level)
        threshold = tally.value[0, -safe].double() if safe else tally.n.new_full((), torch.inf)
        answered, wrong = curve[:, safe].double()
        found = *areas(curve), threshold, answered / tally.n, wrong / answered, tally.n
        statistics = {key: x.reshape(1) for key, x in zip(_KEYS, found, strict=True)}
        results = collect(samples, [statistics])
        results.explain_nan(("auroc",), "AUROC needs both right and wrong answers")
        return {key: results.n if key == "n" else results.mean(key) for key in _KEYS}, curve


@with_option_docs
def selective_report(
    preds: Values,
    target: Values,
    *,
    max_risk: float = 0.05,
    confidence_level: float = 0.95,
    **options: Unpack[SharedOptions],
) -> dict[str, Tensor]:
    """Find the confidence from which a model should answer, and below which it should abstain.

    The confidence is that of the top answer, which for a binary task is max(z, 1 - z). It need not
    be calibrated. The samples must be independent, drawn as new data will be, and not those that
    the model was fitted on. See docs/methods/publishing.md for the method.

    Args:
        max_risk: The largest share of the answers that may be wrong.
        confidence_level: The probability that the threshold keeps that promise on new data.
        preds, target, **options: See `torch_rankece.functional`.

    Returns:
        `auroc`, how well the confidence tells right answers from wrong ones; `aurc`, the mean over
        k of the share of mistakes among the k most confident; `threshold`, the least probability
        at which to answer, or inf if no promise can be made; `coverage`, the share of these samples
        that reach it; `risk`, the share of those that are wrong, or NaN if there are none; and `n`.

    Example:
        >>> right = [1] * 990 + [0] * 10 + [1, 0] * 500
        >>> report = selective_report([0.9] * 1000 + [0.6] * 1000, right, task="confidence")
        >>> [float(report[key]) for key in ("threshold", "coverage", "risk")]
        [0.9, 0.5, 0.01]
    """
    shared = Options.of("selective_report", options)
    measure = SelectiveMeasure(max_risk, confidence_level)
    return measure.value(measure.samples(shared, preds, target))
