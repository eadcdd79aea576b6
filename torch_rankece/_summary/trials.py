"""Try the fit that `fit_calibration` would make, so that it is advised only where it helps."""

import math
from dataclasses import replace
from statistics import NormalDist, fmean
from typing import Literal, NamedTuple

import torch
from scipy.special import chdtrc
from torch import Tensor

from .._fit.choice import Choice, choose
from .._fit.methods import (
    MATRIX_CLASSES,
    METHODS,
    FitRows,
    Logits,
    Map,
    Method,
    most_general,
    weight_shares,
)
from .._fit.sample import FitStore, Sampled
from .._inputs.options import Options
from .._reports.evaluation import Evaluation
from .._reports.group_report import GroupEvaluation
from .._scaler.platt import ENOUGH_OF_EACH
from .findings import Counts, Finding

# The callback keeps so many words of four bytes, in at most so many rows.
_CALLBACK_WORDS, _CALLBACK_ROWS = 3 * 2**18, 2**15


class Trial(NamedTuple):
    """What a fit does on predictions that it has not seen."""

    gain: float  # This is a share of the log loss.
    evidence: float  # This is the held-out log likelihood ratio, of independent samples.
    method: Method | None = None  # It is None where the gain is estimated from sums.
    accuracy: tuple[float, float] | None = None  # It is given where the top answer can change.
    loss: Literal["known", "understated", "infinite"] = "known"
    moved: float = (
        math.inf
    )  # It moves the answer's probability by so many points, if that is known.


class Share(NamedTuple):
    """How often a class is predicted and seen. Chance seldom takes any `score` beyond ±1."""

    column: int
    predicted: float
    seen: float
    score: float


class Trials(NamedTuple):
    shared: Trial
    by_group: Trial | None = None  # Its gain and evidence are those beyond the shared fit's.
    shares: tuple[Share, ...] = ()  # The furthest off comes first.
    shares_pvalue: float = 1  # It tests all the classes' shares together.
    shares_gain: float = 0  # Matching them would gain this share of this very data's loss.
    mistakes: Counts | None = None  # These count the wrong top answers.
    same_label: bool = False


def sample_store(options: Options, of_callback: bool = False) -> FitStore | None:
    """Return the store of the predictions that a trial needs, or None where it does without."""
    many = options.columns > MATRIX_CLASSES[-1]  # Their shifts would cost many times the report.
    if options.task != "multiclass":
        return None if many or of_callback else FitStore.of(options)
    if not of_callback:
        return FitStore.of(options, wide=many)
    store = FitStore.of(options)
    return (
        None if many else replace(store, limit=min(_CALLBACK_WORDS // store.width, _CALLBACK_ROWS))
    )


def of_sample(sampled: Sampled, clustered: bool, groups: list[Finding] | None) -> Trials | None:
    """Cross-validate as `fit_calibration` does. `groups` is None unless the task is multiclass."""
    parts = [
        (x, unit) for x, unit in zip(sampled.problems, sampled.units, strict=True) if len(unit)
    ]
    choices = [choose(x, unit if clustered else None, METHODS) for x, unit in parts]
    if not (choices and all(x.is_held_out for x in choices)):
        return None
    loss = sum(x.scores["none"].loss for x in choices) or math.inf
    infinite = any(isinstance(x, Logits) and x.certain_and_wrong for x, _ in parts)
    shared = Trial(
        gain=sum(x.scores[x.method].gain for x in choices) / loss,
        evidence=_pooled([_evidence(x) for x in choices]),
        method=most_general(x.method for x in choices),
        loss="infinite" if infinite else "known",
        moved=100 * fmean(map(_squared_move, (x for x, _ in parts), choices)) ** 0.5,
    )
    if groups is None:
        return Trials(shared)
    (problem, unit), choice, identity = parts[0], choices[0], Map.identity(parts[0][0].classes)
    weight, right = weight_shares(problem), problem.right(identity).double()
    if choice.map.shift.any():
        after = choice.held_out(problem, lambda rows, fitted: rows.right(fitted)).double()
        shared = shared._replace(accuracy=(float(weight @ right), float(weight @ after)))
    by_group = _by_group(sampled, choice, weight, right, clustered, groups) if groups else None
    trials = Trials(shared, by_group and by_group._replace(gain=by_group.gain / loss))
    if len(unit) == sampled.seen and not (sampled.masked or clustered):
        counts = (
            len(unit) * float(weight @ (1 - x)) for x in (problem.confidence(identity), right)
        )
        trials = trials._replace(mistakes=Counts("mistakes", next(counts), next(counts), 1))
    return (
        _with_shares(trials, problem, weight, unit, loss) if isinstance(problem, Logits) else trials
    )


def _squared_move(problem: FitRows, choice: Choice) -> float:
    move = problem.confidence(choice.map) - problem.confidence(Map.identity(problem.classes))
    return float(weight_shares(problem) @ move**2)


def _evidence(choice: Choice, beyond: float = 0) -> list[float]:
    """Return each method's held-out log likelihood ratio against a fit that gains `beyond`."""
    scores = (choice.scores.get(method) for method in METHODS[1:])
    return [(x.gain - beyond) * x.rows if x else -math.inf for x in scores]


def _pooled(evidence: list[list[float]]) -> float:
    """Combine the evidence of labels or groups, each of which has a value for each method.

    Adding up each one's best would gain by chance alone. So either one method serves all, or their
    best likelihood ratios are averaged.
    """
    table = torch.tensor(evidence, dtype=torch.float64, device="cpu")
    return max(float(table.sum(0).max()), float(table.amax(1).logsumexp(0)) - math.log(len(table)))


def _by_group(
    sampled: Sampled,
    shared: Choice,
    weight: Tensor,
    right: Tensor,
    clustered: bool,
    groups: list[Finding],
) -> Trial | None:
    """Give each large group its own fit. The gain is a mean over all rows, and not yet a share."""
    problem, unit, gain, evidence = sampled.problems[0], sampled.units[0], 0.0, []
    raw = problem.losses(Map.identity(problem.classes))
    of_shared = weight * (raw - shared.held_out(problem, lambda rows, fitted: rows.losses(fitted)))
    for index, group in enumerate(groups):
        rows = (sampled.groups == index).nonzero()[:, 0]
        if not group.valid or len(rows) - right[rows].sum() < ENOUGH_OF_EACH:
            continue
        # A matrix for each group would take long, and seldom has the data to gain.
        own = choose(problem.subset(rows), unit[rows] if clustered else None, METHODS[:-1])
        share, beyond = float(weight[rows].sum()), float(of_shared[rows].sum())
        gain += share * own.scores[own.method].gain - beyond
        evidence.append(_evidence(own, beyond / share))
    return Trial(gain, _pooled(evidence)) if evidence else None


def _with_shares(trials: Trials, rows: FitRows, w: Tensor, unit: Tensor, loss: float) -> Trials:
    """Add how often each class is predicted and seen. The weights `w` add up to 1."""
    assert isinstance(rows, Logits)
    p, classes = rows.logits.double().softmax(1), rows.classes
    y = torch.zeros_like(p).scatter_(1, rows.label[:, None], 1)
    predicted, seen, model = w @ p, w @ y, w**2 @ (p * (1 - p))
    units, index = unit.unique(return_inverse=True)
    residuals = p.sub_(y).sub_(predicted - seen).mul_(w[:, None])
    observed = p.new_zeros(len(units), classes).index_add_(0, index, residuals).square_().sum(0)
    # Counts vary more than predicted if the model is overconfident, or its rows are dependent.
    variance = observed.maximum(
        model * (observed.sum() / model.sum()).nan_to_num(1, 1).clamp(min=1)
    )
    z = ((predicted - seen) / variance.sqrt()).nan_to_num(0, 0, 0)
    score = z / -NormalDist().inv_cdf(0.025 / classes)
    shares = [Share(k, *x) for k, x in enumerate(torch.stack([predicted, seen, score], 1).tolist())]
    chi2 = float(z @ z) * (classes - 1) / classes
    return trials._replace(
        shares=tuple(sorted(shares, key=lambda x: -abs(x.score))),
        shares_pvalue=float(chdtrc(classes - 1, chi2)),
        shares_gain=chi2 / 2 / len(w) / loss,
        same_label=not rows.allows("shift"),
    )


def of_report(
    evaluation: Evaluation, by_group: GroupEvaluation | None, groups: list[Finding]
) -> Trials:
    """Estimate a binary or multilabel fit's held-out gain from the sums of the reports.

    Each of its two parameters costs one nat for each independent sample's worth (Akaike).
    """

    def held_out(x: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        rows = x["n"].clamp(min=1) / x["gain_inflation"].clamp(min=1)
        return x["gain"] - 2 / rows, rows

    x = {key: value.cpu().nan_to_num(0) for key, value in evaluation.results.values.items()}
    (gain, rows), loss = held_out(x), float(x["log_loss"].sum()) or math.inf
    shared = Trial(float(gain.clamp(min=0).sum()) / loss, _pooled((gain * rows)[:, None].tolist()))
    if x["infinite"].any():
        shared = Trial(1, math.inf, loss="infinite")
    elif x["understated"].any():
        shared = shared._replace(loss="understated")
    if by_group is None:
        return Trials(shared)
    own = {key: value.cpu().nan_to_num(0) for key, value in by_group.results.values.items()}
    rarer = (own["n"] * own["seen"].minimum(1 - own["seen"])).mean(1).round().tolist()
    large = [i for i, group in enumerate(groups) if group.valid and rarer[i] >= ENOUGH_OF_EACH]
    if not large:
        return Trials(shared)
    given = by_group.weights
    weight = own["n"] if given is None else given.cpu()[:, None] * (own["n"] > 0)
    (own_gain, own_rows), beyond = held_out(own), gain.clamp(min=0)
    lead = (weight / weight.sum(0)).nan_to_num(0) * (own_gain.clamp(min=0) - beyond)
    # What a shared fit gains varies between groups by chance, which cancels only in their sum.
    nats = ((own_gain - beyond) * own_rows)[large]
    evidence = nats.where(beyond == 0, nats.mean(0)).view(-1, 1).tolist()
    return Trials(shared, Trial(float(lead[large].sum()) / loss, _pooled(evidence)))
