"""Try the fit that `fit_calibration` would make, so that it is advised only where it helps."""

import math
from collections import defaultdict
from dataclasses import replace
from functools import partial
from itertools import product
from statistics import NormalDist, fmean
from typing import Any, Literal, NamedTuple

import torch
from scipy.special import chdtrc
from torch import Tensor

from .._fit.choice import Choice, choose
from .._fit.fit import candidates
from .._fit.methods import MATRIX_CLASSES, METHODS, FitRows, Logits, Map, Method, weight_shares
from .._fit.misfits import another_order
from .._fit.sample import FitStore, Sampled
from .._inputs.batch import Batch
from .._inputs.options import Options
from .._scaler.platt import ENOUGH_OF_EACH
from .._state.exact import ExactStore
from .._state.grouped import GroupedStore
from .._state.samples import Samples
from .._state.tally import Tally
from .findings import Counts, Finding

MAX_COLUMNS = MATRIX_CLASSES[-1]  # More shifts or labels would cost many times the report.
# The callback keeps so many words of four bytes, in at most so many rows.
_CALLBACK_WORDS, _CALLBACK_ROWS = 3 * 2**18, 2**15
_AT_MOST = 2.0  # A gain is taken to be at most so many standard errors above its estimate.


class Trial(NamedTuple):
    """What a fit does on predictions that it has not seen."""

    gain: float = 0  # as a share of the log loss
    evidence: float = 0  # the held-out log likelihood ratio, of independent samples
    linear: Method = "none"  # the fit before any spline, which `calibrate` can fold into a layer
    of_spline: float = 0  # the part of the gain that a spline adds to that
    accuracy: tuple[float, float] | None = None  # before and after, if the top answer can change


class Share(NamedTuple):
    """How often a class is predicted and seen. Chance seldom takes any `score` beyond ±1."""

    column: int
    predicted: float
    seen: float
    score: float


class Trials(NamedTuple):
    """What trying the fits has shown. The defaults stand where nothing was tried."""

    shared: Trial = Trial()
    by_group: Trial = Trial()  # Its gain and evidence are those beyond the shared fit's.
    tried: Literal["none", "part", "all"] = "none"  # of the fits and rows of `fit_calibration`
    most_gain: float = math.inf  # the most that any shared fit may gain, in nats a prediction
    impossible: tuple[int, ...] = ()  # the outcomes that came though their probability was 0
    all_right: bool = False
    absent: bool = False  # whether a class that never occurs ruled out the shifts
    another_order: str | None = None  # the order in which the labels suit the predictions
    same_label: bool = False
    shares: tuple[Share, ...] = ()  # The furthest off comes first.
    shares_pvalue: float = 1  # of all the classes' shares together
    shares_gain: float = 0  # Matching them would gain this share of this very data's loss.
    mistakes: Counts | None = None  # the wrong top answers of a multiclass model


class _Tried(NamedTuple):
    """One problem, with the group of each row, and its cross-validation."""

    rows: FitRows
    unit: Tensor | None  # None for independent rows
    group: Tensor
    choice: Choice


def sample_store(options: Options, of_callback: bool = False) -> FitStore | None:
    """Return the store of the predictions for a trial, or None if none are to be kept."""
    many = options.columns > MAX_COLUMNS
    if options.task != "multiclass":
        return None if many or of_callback else FitStore.of(options)
    if not of_callback:
        return FitStore.of(options, wide=many)
    store = FitStore.of(options)
    limit = min(_CALLBACK_WORDS // store.width, _CALLBACK_ROWS)
    return None if many else replace(store, limit=limit)


def try_fits(
    samples: Samples[Any],
    predictions: Samples[FitStore] | None,
    clustered: bool,
    groups: list[Finding],
    n: int,
) -> Trials:
    """Try the fits on a report's `samples` of n predictions if they serve, or on `predictions`.

    The function, the metrics and the callback all have the report's samples. Taking those first
    gives them the same folds, and so the same advice.
    """
    options, complete = samples.options, True
    # Only a multiclass model can have an error in a group that the group's report does not see.
    by_group = bool(groups) and (options.task == "multiclass" or any(x.matters for x in groups))
    if (sources := _of_tallies(samples, n)) is not None:
        clustered = False
    elif predictions is not None:
        sources, full = [Sampled.of(predictions)], FitStore.of(options)
        enough_rows = predictions.store.limit >= min(sources[0].seen, full.limit)
        complete = enough_rows and predictions.store.wide == full.wide
        if by_group and options.task == "multilabel":  # Its sample does not keep the groups.
            by_group = complete = False
    auto = partial(choose, candidates=candidates("auto", options), is_auto=True)
    problems = [
        _Tried(rows, own := unit if clustered else None, x.groups, auto(rows, own))
        for x in sources or ()
        for rows, unit in zip(x.problems, x.units, strict=True)
        if len(unit)
    ]
    if not (sources and problems and all(x.choice.is_held_out for x in problems)):
        return Trials()
    loss = sum(x.choice.scores["none"].loss for x in problems) or math.inf
    trials = _shared(problems, options, loss)._replace(tried="all" if complete else "part")
    rows, unit = problems[0].rows, sources[0].units[0]
    if isinstance(rows, Logits) and options.given_task in ("binary", "multiclass"):
        trials = trials._replace(another_order=another_order(rows, unit))
    if by_group:
        trials = trials._replace(by_group=_by_group(problems, groups, options, loss))
    if options.task == "multiclass":
        return _with_classes(trials, problems[0], sources[0], loss)
    return trials


def _of_tallies(samples: Samples[Any], n: int) -> list[Sampled] | None:
    """Return a sample for each label, or None unless the store holds each prediction exactly."""
    options, store, data = samples.options, samples.store, samples.checked_data()
    if options.task == "multiclass" or options.columns > MAX_COLUMNS:
        return None
    subsets = store.subsets(data) if isinstance(store, GroupedStore) else [([0], store, data)]
    step, parts = max(n * options.columns / FitStore.of(options).limit, 1), defaultdict(list)
    for groups, own_store, own in subsets:
        if not isinstance(own_store, ExactStore):
            return None
        rows = (x.row(i) for x in own_store.tallies(own) for i in range(len(x.n)))
        for (label, group), row in zip(product(range(options.columns), groups), rows, strict=True):
            z, y = _evenly_spaced(row, step)
            if options.from_logits and (z == 1 - y).any():  # Rounding has hidden a mistake's loss.
                return None
            parts[label].append((z, y, torch.full_like(y, group)))
    empty = Samples(Options(), FitStore.of(Options()), samples.compute_device)
    joined = (map(torch.cat, zip(*own, strict=True)) for own in parts.values())
    return [Sampled.of(empty.add(Batch(z, y, (len(z),), group=group))) for z, y, group in joined]


def _evenly_spaced(row: Tally, step: float) -> tuple[Tensor, Tensor]:
    """Return the prediction and the label of one in every `step` of a problem's sorted samples."""
    ends = row.count[0].cumsum(0)
    place = torch.arange(int(row.max_n / step), dtype=torch.float64, device=ends.device)
    rank = ((place + 0.5) * step).long()
    tie = torch.searchsorted(ends, rank, right=True)
    return row.value[0, tie], (rank >= (ends - row.positives[0])[tie]).long()


def _shared(problems: list[_Tried], options: Options, loss: float) -> Trials:
    choices = [x.choice for x in problems]
    trial = Trial(
        gain=sum(x.scores[x.method].gain for x in choices) / loss,
        evidence=_pooled([_evidence(x) for x in choices]),
        linear=choices[0].linear,
        of_spline=sum(x.scores[x.method].gain - x.scores[x.linear].gain for x in choices) / loss,
    )
    most = (max(s.gain + _AT_MOST * s.error for s in x.scores.values()) for x in choices)
    impossible = {
        label
        for x in problems
        if isinstance(x.rows, Logits) and x.rows.certain_and_wrong
        for label in range(x.rows.classes)
        if x.rows.subset(x.rows.label == label).certain_and_wrong
    }
    return Trials(
        trial,
        most_gain=fmean(most),
        impossible=tuple(sorted(impossible)),
        all_right=all(_right(x.rows, options).all() for x in problems),
        absent=options.task == "multiclass" and bool(choices[0].absent),
    )


def _right(rows: FitRows, options: Options) -> Tensor:
    if options.is_confidence and isinstance(rows, Logits):
        return rows.label == 1
    return rows.right(Map.identity(rows.classes))


def _evidence(choice: Choice, beyond: float = 0) -> list[float]:
    """Return each method's held-out log likelihood ratio against a fit that gains `beyond`."""
    scores = (choice.scores.get(method) for method in METHODS if method != "none")
    return [(x.gain - beyond) * x.rows if x else -math.inf for x in scores]


def _pooled(evidence: list[list[float]]) -> float:
    """Combine the evidence of labels or groups, each of which has a value for each method.

    Adding up each one's best would gain by chance alone. So either one method serves all, or their
    best likelihood ratios are averaged.
    """
    table = torch.tensor(evidence, dtype=torch.float64, device="cpu")
    return max(float(table.sum(0).max()), float(table.amax(1).logsumexp(0)) - math.log(len(table)))


def _by_group(
    problems: list[_Tried], groups: list[Finding], options: Options, loss: float
) -> Trial:
    """Give each large group its own fit, and compare that with the shared fit on its rows."""
    rarer = torch.stack([_rarer_outcomes(x, len(groups), options) for x in problems])
    enough = (rarer.double().mean(0) >= ENOUGH_OF_EACH).tolist()
    large = [i for i, group in enumerate(groups) if group.valid and enough[i]]
    # A matrix for each group would take long, and seldom has the data to gain.
    methods, gain, evidence = [x for x in candidates("auto", options) if x != "matrix"], 0.0, []
    for rows, unit, group, shared in problems if large else ():
        weight, raw = weight_shares(rows), rows.losses(Map.identity(rows.classes))
        of_shared = weight * (raw - shared.losses)
        for index in filter(len, ((group == i).nonzero()[:, 0] for i in large)):
            own_unit = None if unit is None else unit[index]
            own = choose(rows.subset(index), own_unit, methods, is_auto=True)
            share, beyond = float(weight[index].sum()), float(of_shared[index].sum())
            gain += share * own.scores[own.method].gain - beyond
            evidence.append(_evidence(own, beyond / share))
    return Trial(gain / loss, _pooled(evidence)) if evidence else Trial()


def _rarer_outcomes(problem: _Tried, groups: int, options: Options) -> Tensor:
    """Count each group's wrong answers, or for a binary problem its rarer label."""
    rows, group = problem.rows, problem.group
    if options.task == "multiclass":
        return group[~_right(rows, options)].bincount(minlength=groups)
    assert isinstance(rows, Logits)
    return (2 * group + rows.label).bincount(minlength=2 * groups).view(-1, 2).amin(1)


def _with_classes(trials: Trials, problem: _Tried, sampled: Sampled, loss: float) -> Trials:
    """Add what a multiclass report cannot tell: the accuracy, the mistakes and the classes."""
    rows, choice, unit = problem.rows, problem.choice, sampled.units[0]
    identity, weight, n = Map.identity(rows.classes), weight_shares(rows), len(unit)
    right = rows.right(identity).double()
    if not choice.map.keeps_answers:
        after = choice.held_out(rows, lambda x, fitted: x.right(fitted)).double()
        accuracy = float(weight @ right), float(weight @ after)
        trials = trials._replace(shared=trials.shared._replace(accuracy=accuracy))
    if n == sampled.seen and not sampled.masked and problem.unit is None:
        expected, seen = (n * float(weight @ (1 - x)) for x in (rows.confidence(identity), right))
        trials = trials._replace(mistakes=Counts("mistakes", expected, seen, n))
    return _with_shares(trials, rows, weight, unit, loss) if isinstance(rows, Logits) else trials


def _with_shares(trials: Trials, rows: Logits, w: Tensor, unit: Tensor, loss: float) -> Trials:
    """Add how often each class is predicted and seen. The weights `w` add up to 1."""
    p, classes = rows.logits.double().softmax(1), rows.classes
    y = torch.zeros_like(p).scatter_(1, rows.label[:, None], 1)
    predicted, seen, model = w @ p, w @ y, w**2 @ (p * (1 - p))
    units, index = unit.unique(return_inverse=True)
    residuals = p.sub_(y).sub_(predicted - seen).mul_(w[:, None])
    observed = p.new_zeros(len(units), classes).index_add_(0, index, residuals).square_().sum(0)
    # Counts vary more than predicted if the model is overconfident, or its rows are dependent.
    inflation = (observed.sum() / model.sum()).nan_to_num(1, 1).clamp(min=1)
    z = ((predicted - seen) / observed.maximum(model * inflation).sqrt()).nan_to_num(0, 0, 0)
    score = z / -NormalDist().inv_cdf(0.025 / classes)
    shares = [Share(k, *x) for k, x in enumerate(torch.stack([predicted, seen, score], 1).tolist())]
    chi2 = float(z @ z) * (classes - 1) / classes
    return trials._replace(
        shares=tuple(sorted(shares, key=lambda x: -abs(x.score))),
        shares_pvalue=float(chdtrc(classes - 1, chi2)),
        shares_gain=chi2 / 2 / len(w) / loss,
        same_label=bool((rows.label == rows.label[0]).all()),
    )
