"""What the data says of a model, a class or a group, before it is put into words or drawn."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from .._inputs.options.names import Name
from .._measures.evaluation import Evaluation
from .._measures.group_report import GroupEvaluation
from .._measures.multiscale_ece import MULTISCALE_KEYS
from .._measures.results import Results
from .._measures.validity import enough_units
from .._stats.estimates.direction import Direction, Scores, direction
from .._stats.hypothesis_tests.holm import holm
from .statistics import class_cutoff

# "No error was found" needs this many samples, and an upper end of at most this many points. With
# less, it would reassure of a model that may be plainly off.
MIN_SAMPLES, MAX_BOUND = 50, 10.0
_MIN_BIAS_SHARE = 0.1  # of the error, below which a bias does not describe it
# A slight error is under one point, and the interval leaves no room for a large one. Points do not
# tell how far off a rare outcome is, so a fit must also gain little in log loss.
SLIGHT, _SLIGHT_AT_MOST, WORTHWHILE_GAIN = 1.0, 5.0, 0.01
_RARE = 0.1  # the share of an outcome below which its count says more than points do
_SLIGHT_RATIO = 1.25  # of the seen count to the expected one, or the reverse
_SURE = 2.33  # standard deviations, which leave 1% on one side

Verdict = Literal["error", "no error", "too little data"]
Outcome = Literal["positives", "negatives", "mistakes"]


class Counts(NamedTuple):
    """Of a rare outcome."""

    outcome: Outcome
    expected: float
    seen: float
    inflation: float  # of the count's variance, by dependence and weights

    @property
    def may_be_twofold(self) -> bool:
        """Whether the true number could be twice the expected one, or half of it."""
        half, twice = self.expected / 2, self.expected * 2
        above_half = self.seen - half > _SURE * math.sqrt(half * self.inflation)
        below_twice = twice - self.seen > _SURE * math.sqrt(twice * self.inflation)
        return not (above_half and below_twice)

    @property
    def are_close(self) -> bool:
        fewer, more = sorted((self.expected, self.seen))
        return more <= _SLIGHT_RATIO * fewer and not self.may_be_twofold


@dataclass(frozen=True)
class Finding:
    """Sizes are in points of probability."""

    name: Name | None
    verdict: Verdict
    n: int
    valid: bool  # whether there are enough independent samples for a p-value and an interval
    pvalue: float  # adjusted, for a class or a group
    size: float
    low: float
    high: float
    fine: float  # the least size of an error that changes sign quickly; 0 if none is seen
    bias: float
    direction: Direction  # which means nothing unless an error is found
    counts: Counts | None
    gain: float  # by Platt's fit of these binary problems, as a share of their log loss

    @property
    def is_slight(self) -> bool:
        # With neither a size nor a direction, only rankECE saw it, and it may be of any size.
        seen_broadly = (self.low > 0 or any(self.direction)) and not self.fine
        small = self.size < SLIGHT and self.high < _SLIGHT_AT_MOST and self.gain < WORTHWHILE_GAIN
        return seen_broadly and small and (self.counts is None or self.counts.are_close)

    @property
    def matters(self) -> bool:
        return self.verdict == "error" and not self.is_slight


def overall_and_classes(
    evaluation: Evaluation, class_names: Sequence[Name] | None, alpha: float
) -> tuple[Finding, list[Finding]]:
    """There are classes only if the task has several problems."""
    values, problems = evaluation.results.values, evaluation.options.num_problems
    (overall,) = _findings(evaluation, {k: x[None] for k, x in values.items()}, [None], alpha)
    if problems == 1:
        return overall, []
    by_class, log_p = {k: x[:, None] for k, x in values.items()}, values["log_p"][:, None]
    beyond = log_p >= math.log(class_cutoff(evaluation.options, evaluation.level))
    by_class["log_p"] = log_p.masked_fill(beyond, 0)  # whether or not they were worked out
    return overall, _findings(evaluation, by_class, class_names or range(problems), alpha)


def of_groups(evaluation: GroupEvaluation, alpha: float) -> list[Finding]:
    return _findings(evaluation, evaluation.results.values, evaluation.groups.names, alpha)


def clearest_first(findings: list[Finding]) -> list[Finding]:
    """By the interval's lower end, since the estimate itself favours small samples."""

    def clarity(x: Finding) -> tuple[float, ...]:
        if not x.valid:
            return False, False, x.n, 0
        return True, x.verdict == "error", max(x.low, x.fine), -x.pvalue

    return sorted(findings, key=clarity, reverse=True)


def _findings(
    evaluation: Evaluation, values: dict[str, Tensor], names: Sequence[Name | None], alpha: float
) -> list[Finding]:
    """One for each name, from statistics of shape (names, problems), averaged over the problems."""
    n = values["n"]
    usable = n >= 2
    if "units" in values:
        usable &= enough_units(values["units"], values["effective"])
        usable &= ~(values["dependent"] > 0).any(1, keepdim=True)
    results = Results(evaluation.results.empty, values | {"n": n * usable}, combine=True).unmoved()

    def total(key: str) -> Tensor:
        return (values[key] * n).where(usable, 0).sum(1)

    def points(key: str) -> Tensor:
        return 100 * results.mean(key).clamp(min=0).sqrt() if key in values else 0 * n[:, 0]

    columns = {
        "n": n.amax(1),
        "entries": (n * usable).sum(1),
        "pvalue": holm(results.pvalue("log_p")[0]),
        "bias": 100 * results.mean("bias"),
        "gain": (total("gain") / total("log_loss")).nan_to_num(0),
        "inflation": results.mean("count_inflation"),
        **{key: points(key) for key in (*MULTISCALE_KEYS, "rank_ece_low")},
        **{key: total(key) for key in ("expected", "seen", "expected_mistakes", "mistakes")},
    }
    rows = torch.stack(list(columns.values()), dim=1).tolist()
    scores = torch.stack([values[key] for key in Scores._fields], dim=2).where(usable[..., None], 0)
    return [
        _finding(name, dict(zip(columns, row, strict=True)), [Scores(*x) for x in own], alpha)
        for name, row, own in zip(names, rows, scores.tolist(), strict=True)
    ]


def _finding(name: Name | None, x: dict[str, float], scores: list[Scores], alpha: float) -> Finding:
    size, low, high = (x[key] for key in MULTISCALE_KEYS)
    valid, way, fine = not math.isnan(x["pvalue"]), direction(scores), 0.0
    if abs(x["bias"]) < _MIN_BIAS_SHARE * size:
        way = way._replace(too_high=0)
    counts = _counts(x) if valid else None
    verdict: Verdict = "too little data"
    if x["pvalue"] < alpha:
        verdict = "error"
        if x["rank_ece_low"] > max(size, SLIGHT):
            fine = x["rank_ece_low"]
    elif valid and x["n"] >= MIN_SAMPLES and high <= MAX_BOUND:
        verdict = "too little data" if counts and counts.may_be_twofold else "no error"
    return Finding(
        name=name,
        verdict=verdict,
        n=int(x["n"]),
        valid=valid,
        pvalue=x["pvalue"],
        size=size,
        low=low,
        high=min(high, 100),
        fine=fine,
        bias=x["bias"],
        direction=way,
        counts=counts,
        gain=x["gain"],
    )


def _counts(x: dict[str, float]) -> Counts | None:
    """Of the first outcome that is rare, in the predictions or in the labels."""
    n = x["entries"]
    outcomes: dict[Outcome, tuple[float, float]] = {
        "positives": (x["expected"], x["seen"]),
        "negatives": (n - x["expected"], n - x["seen"]),
        "mistakes": (x["expected_mistakes"], x["mistakes"]),
    }
    rare = (
        Counts(k, *pair, x["inflation"]) for k, pair in outcomes.items() if min(pair) < _RARE * n
    )
    return next(rare, None)
