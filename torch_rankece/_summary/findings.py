"""What the data says of a model, a class or a group, before it is put into words or drawn."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from .._inputs.ids import Name
from .._inputs.options import Options
from .._reports.evaluation import Evaluation, Report
from .._reports.group_report import GroupEvaluation, GroupMeasure
from .._state.buckets import BucketSums
from .._state.chunks import at, dot
from .._state.tally import Tally, Window
from .._stats.components import temperature_score
from .._stats.measure import Results, Statistics
from .._stats.multiscale_ece import MULTISCALE_KEYS
from .._stats.null import holm
from .._stats.validity import enough_units

_SIGNIFICANT = 2.24  # So many standard deviations leave 5% over both sides of the first two scores.
_REVERSED = 3.0  # Predictions that say nothing fall so far short once in 700 times.
_BY_CHANCE = 2  # The mean of the larger of two squared normal scores is a little below this.
_FAIR_SHARE = 1 / 4  # A common direction must explain this share of all problems' evidence.
# A score this much smaller than the other is a side effect of that, however significant it is.
_LEVEL_BESIDE_CONFIDENCE, _CONFIDENCE_BESIDE_LEVEL = 0.5, 0.3
_ROUNDING = 1e-12  # Equal predictions can seem to vary by this share of their squares.


class Scores(NamedTuple):
    """Three scores of the direction and their variances, for one problem or summed over several.

    Σ (z - y) is positive if the predictions are too high, and Σ (z - y) logit z if they are too
    extreme. A binary model can have the second without the first. Σ (z - z̄) y is negative if higher
    predictions come true less often.
    """

    level: float
    confidence: float
    level_variance: float
    confidence_variance: float
    covariance: float
    order: float
    order_variance: float

    def standardised(self) -> tuple[float, float, float]:
        """Return the first two scores in standard deviations, and their correlation."""
        a, b = (math.sqrt(max(x, 1e-300)) for x in (self.level_variance, self.confidence_variance))
        return self.level / a, self.confidence / b, self.covariance / a / b


class Direction(NamedTuple):
    """The first two fields are 1 for yes, -1 for the opposite, or 0 if the data shows neither."""

    too_high: int = 0
    too_extreme: int = 0
    reversed: bool = False


def scores(source: Tally | BucketSums) -> Tensor:
    """Return the fields of `Scores`, as (7, problems)."""
    if isinstance(source, BucketSums):
        return _of_buckets(source)
    level, confidence, z, y, zy, zz, *variances = source.total(_terms)
    predicted, seen = torch.stack(variances).view(2, 3, -1)
    n, larger = source.n, predicted.where(predicted[0] > seen[0], seen)
    order_variance = (zz - z * z / n) * y / n * (1 - y / n) + _ROUNDING * zz
    return torch.stack([level, confidence, *larger, zy - z * y / n, order_variance])


def _terms(window: Window) -> Tensor:
    """Return two scores, the moments of z and y, and the scores' covariances from v and from r²."""
    z, y, r = at(window.value), at(window.positives), at(window.residual_sum)
    x, z_sum = temperature_score(z), at(window.count) * z
    sums = [-r.sum(1), -dot(x, r), z_sum.sum(1), y.sum(1), dot(z, y), dot(z, z_sum)]
    for u in at(window.variance_sum), at(window.residual_squares):
        sums += u.sum(1), dot(x * x, u), dot(x, u)
    return torch.stack(sums)


def _of_buckets(buckets: BucketSums) -> Tensor:
    z, weight, residual = buckets.value, buckets.weight, buckets.residual
    positives = residual + weight * z
    order = (positives - weight * positives.sum()) @ (z - buckets.prediction.sum())
    by_bucket = torch.stack([-residual.sum(1), -residual @ temperature_score(z), order], dim=1)
    total = by_bucket.sum(0)
    centred = by_bucket - weight.sum(1, keepdim=True) * total
    # With fewer unlikely labels than predicted, the buckets vary too little.
    too_little = (buckets.variance.sum() / buckets.square.sum()).nan_to_num(1, 1).clamp(min=1)
    v = centred.T @ centred * too_little
    order_variance = v[2, 2] + (_ROUNDING * buckets.prediction.sum()) ** 2
    return torch.stack([*total[:2], v[0, 0], v[1, 1], v[0, 1], total[2], order_variance])[:, None]


def direction(problems: list[Scores]) -> Direction:
    """Return the problems' common direction, if it explains a fair share of their errors."""
    total = Scores(*map(sum, zip(*problems, strict=True)))
    level, confidence, correlation = total.standardised()
    evidence = sum(max(a**2, b**2) - _BY_CHANCE for a, b, _ in map(Scores.standardised, problems))
    if max(level**2, confidence**2) < _FAIR_SHARE * evidence:
        return Direction()
    too_high = _sign(level, max(_SIGNIFICANT, _LEVEL_BESIDE_CONFIDENCE * abs(confidence)))
    too_extreme = _sign(confidence, _SIGNIFICANT)
    # Where most predictions lie on one side of 1/2, a shift moves both scores. So beside a shift,
    # only that part of the second score counts which the first does not explain.
    rest = (confidence - correlation * level) / math.sqrt(max(1 - correlation**2, 1e-6))
    needed = max(_SIGNIFICANT, _CONFIDENCE_BESIDE_LEVEL * abs(level))
    if too_high and _sign(rest, needed) != too_extreme:
        too_extreme = 0
    return Direction(too_high, too_extreme, total.order < -_REVERSED * total.order_variance**0.5)


def _sign(score: float, threshold: float) -> int:
    return (score > threshold) - (score < -threshold)


# "No error was found" needs this many samples, and an upper end of at most this many points. With
# less, it would reassure of a model that may be plainly off.
MIN_SAMPLES, MAX_BOUND = 50, 10.0
# A slight error is under one point, and its interval leaves no room for five.
SLIGHT, _SLIGHT_AT_MOST = 1.0, 5.0
# An outcome is rare below this share, and its count then says more than points do. A count that is
# off by this share is not slight, and a bias below this share of the error does not describe it.
_TENTH = 0.1
_SURE = 2.33  # So many standard deviations leave 1% on one side.

Verdict = Literal["error", "no error", "too little data"]
Outcome = Literal["positives", "negatives", "mistakes"]
_OUTCOMES = ("expected", "seen", "expected_mistakes", "mistakes")


class Counts(NamedTuple):
    """The expected and the observed number of a rare outcome."""

    outcome: Outcome
    expected: float
    seen: float
    entries: float  # The counts are of so many entries, to which any weights are scaled.
    inflation: float = 1  # Dependence and weights multiply the count's variance by this.

    @property
    def may_be_twofold(self) -> bool:
        """Whether the true number could be twice the expected one, or half of it."""
        half, twice = self.expected / 2, self.expected * 2
        above_half = self.seen - half > _SURE * math.sqrt(half * self.inflation)
        below_twice = twice - self.seen > _SURE * math.sqrt(twice * self.inflation)
        return not (above_half and below_twice)

    @property
    def is_rare(self) -> bool:
        return min(self.expected, self.seen) < _TENTH * self.entries


def are_close(expected: float, seen: float) -> bool:
    return max(expected, seen) <= (1 + _TENTH) * min(expected, seen)


@dataclass(frozen=True)
class Finding:
    """What is known of one set of predictions. Sizes are in points of probability."""

    name: Name | None
    verdict: Verdict
    n: int
    valid: bool  # whether there are enough independent samples for a p-value
    pvalue: float  # adjusted, for a class or a group
    size: float
    low: float
    high: float
    least: float  # the lower end of rankECE's interval, if an error is found
    bias: float
    direction: Direction  # meaningless unless an error is found
    counts: Counts | None

    @property
    def oscillates(self) -> bool:
        """Whether rankECE sees more than any slowly changing error can explain."""
        return self.least > max(self.high, SLIGHT)

    @property
    def is_small(self) -> bool:
        counts = self.counts
        close = not counts or (
            are_close(counts.expected, counts.seen) and not counts.may_be_twofold
        )
        return max(self.size, self.least) < SLIGHT and self.high < _SLIGHT_AT_MOST and close

    @property
    def matters(self) -> bool:
        """Whether there is an error that is more than slight."""
        # With neither a size nor a direction, only rankECE saw it, and it may be of any size.
        seen_broadly = self.low > 0 or any(self.direction)
        return self.verdict == "error" and not (seen_broadly and self.is_small)


def overall_and_classes(
    evaluation: Evaluation, class_names: Sequence[Name] | None, alpha: float
) -> tuple[Finding, list[Finding]]:
    """Return the finding of all the data, and of each class if the task has several problems."""
    values, problems = evaluation.results.values, evaluation.options.num_problems
    (overall,) = _findings(evaluation, {k: x[None] for k, x in values.items()}, [None], alpha)
    if problems == 1:
        return overall, []
    by_class, log_p = {k: x[:, None] for k, x in values.items()}, values["log_p"][:, None]
    beyond = log_p >= math.log(class_cutoff(evaluation.options, evaluation.level))
    by_class["log_p"] = log_p.masked_fill(beyond, 0)  # Some were not worked out, so none count.
    return overall, _findings(evaluation, by_class, class_names or range(problems), alpha)


def of_groups(evaluation: GroupEvaluation, alpha: float) -> list[Finding]:
    return _findings(evaluation, evaluation.results.values, evaluation.groups.names, alpha)


def clearest_first(findings: list[Finding]) -> list[Finding]:
    """Sort by the interval's lower end, since the estimate itself favours small samples."""

    def clarity(x: Finding) -> tuple[float, ...]:
        if not x.valid:
            return False, False, x.n, 0
        return True, x.verdict == "error", max(x.low, x.least * x.oscillates), -x.pvalue

    return sorted(findings, key=clarity, reverse=True)


def _findings(
    evaluation: Evaluation, values: dict[str, Tensor], names: Sequence[Name | None], alpha: float
) -> list[Finding]:
    """Return a finding for each name, from statistics of the shape (names, problems)."""
    n = values["n"]
    usable = n >= 2
    if "units" in values:
        usable &= enough_units(values["units"], values["effective"])
        usable &= ~(values["dependent"] > 0).any(1, keepdim=True)
    results = Results(evaluation.results.empty, values | {"n": n * usable}, combine=True).unmoved()

    def total(key: str) -> Tensor:
        return (values[key] * n).where(usable, 0).sum(1).clamp(min=0)

    def root_in_points(key: str) -> Tensor:
        return 100 * results.mean(key).clamp(min=0).sqrt() if key in values else 0 * n[:, 0]

    columns = {
        "n": n.amax(1),
        "entries": (n * usable).sum(1),
        "pvalue": holm(results.pvalue("log_p")[0]),
        "bias": 100 * results.mean("bias"),
        "inflation": results.mean("inflation"),
        **{key: root_in_points(key) for key in (*MULTISCALE_KEYS, "rank_ece_low")},
        **{key: total(key) for key in _OUTCOMES},
    }
    decides = evaluation.options.given_task in ("binary", "multilabel")
    rows = torch.stack(list(columns.values()), dim=1).tolist()
    scores = torch.stack([values[key] for key in Scores._fields], dim=2).where(usable[..., None], 0)
    return [
        _finding(
            name, dict(zip(columns, row, strict=True)), [Scores(*x) for x in own], alpha, decides
        )
        for name, row, own in zip(names, rows, scores.tolist(), strict=True)
    ]


def _finding(
    name: Name | None, x: dict[str, float], scores: list[Scores], alpha: float, decides: bool
) -> Finding:
    size, low, high = (x[key] for key in MULTISCALE_KEYS)
    valid, way = not math.isnan(x["pvalue"]), direction(scores)
    if abs(x["bias"]) < _TENTH * size:
        way = way._replace(too_high=0)
    counts = _counts(x, decides) if valid else None
    verdict: Verdict = "too little data"
    if x["pvalue"] < alpha:
        verdict = "error"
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
        least=x["rank_ece_low"] if verdict == "error" else 0,
        bias=x["bias"],
        direction=way,
        counts=counts,
    )


def _counts(x: dict[str, float], decides: bool) -> Counts | None:
    """Return the first outcome that is rare. Mistakes count only where 1/2 `decides` the answer."""
    n = x["entries"]
    outcomes: list[tuple[Outcome, float, float]] = [
        ("positives", x["expected"], x["seen"]),
        ("negatives", max(n - x["expected"], 0), max(n - x["seen"], 0)),
    ]
    if decides:
        outcomes.append(("mistakes", x["expected_mistakes"], x["mistakes"]))
    every = (Counts(*outcome, n, x["inflation"]) for outcome in outcomes)
    return next((counts for counts in every if counts.is_rare), None)


_KEYS = (*MULTISCALE_KEYS, "rank_ece_low", "bias", "pvalue", "n")


def with_findings(report: Report, cutoff: float = 0) -> Report:
    """Return a report that also computes all that `findings.py` reads."""
    return type(report)(report.rule, report.level, {*report.keys, *_KEYS}, _statistics, cutoff)


def with_group_findings(measure: GroupMeasure) -> GroupMeasure:
    """Return a measure of groups that also computes all that `findings.py` reads."""
    extended = copy.copy(measure)
    extended.report = with_findings(measure.report)
    return extended


def class_cutoff(options: Options, level: float) -> float:
    """Return the p-value above which the summary names no class.

    Holm's method gets there only after rejecting nine classes in ten. Simulating every class to the
    end would take far longer than the report.
    """
    return (1 - level) * min(10 / options.num_problems, 1)


def _statistics(source: Tally | BucketSums, options: Options) -> Statistics:
    """Return each problem's scores, the shares of its outcomes, and what inflates their counts."""
    if isinstance(source, Tally):
        shares = source.total(_tally_outcomes) / source.n
        inflation, weighted = torch.ones_like(source.n), torch.zeros_like(source.n)
    else:
        z, weight, residual = source.value, source.weight, source.residual
        shares = _outcomes(z, weight.sum(0), residual.sum(0) + source.prediction)[:, None]
        error = residual.sum(1) - weight.sum(1) * residual.sum()
        inflation = (error @ error * source.entries.sum() / source.square.sum()).nan_to_num(1, 1)
        weighted = source.is_weighted.double()[None]
        # Only weights make a count surer than that of independent entries, as where every positive
        # was kept and most negatives were dropped.
        inflation = inflation.maximum(1 - weighted)
    names = *Scores._fields, *_OUTCOMES, "inflation", "weighted"
    return dict(zip(names, [*scores(source), *shares, inflation, weighted], strict=True))


def _tally_outcomes(window: Window) -> Tensor:
    return _outcomes(at(window.value), at(window.count), at(window.positives))


def _outcomes(z: Tensor, count: Tensor, positives: Tensor) -> Tensor:
    """Sum the `_OUTCOMES` over the ties or cells in the last dimension."""
    mistakes = torch.where(z > 0.5, count - positives, positives)
    parts = count * z, positives, count * z.minimum(1 - z), mistakes
    return torch.stack([x.sum(-1) for x in parts])
