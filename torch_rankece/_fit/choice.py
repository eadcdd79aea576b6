"""Choose a method by cross-validation: the simplest that is about as good as the best."""

import math
from collections.abc import Callable, Sequence
from itertools import chain
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .._state.logit_sample import Rows
from .._state.store import splitmix64
from . import misfits, spline
from .class_shifts import in_chunks
from .methods import (
    LINEAR,
    WITHOUT_SHIFTS,
    FitRows,
    Logits,
    Map,
    Method,
    by_simplicity,
    weight_shares,
)

T = TypeVar("T")
FOLDS = 5
# A simpler method wins if its held-out loss is within this many standard errors of the best. The
# usual whole standard error gives up too much of the gain on a few hundred rows.
_ABOUT_AS_GOOD = 0.25
# With a handful of mistakes, a bold fit looks safe because the rows that it would get badly wrong
# are absent. So the best must also lead by so many nats, divided by the nats of its own loss.
_FEW_MISTAKES = 15.0
# A method that may not be chosen is worth a mention if it is ahead by two standard errors, and by
# a hundredth of the loss.
_CLEARLY_AHEAD, _WORTH_A_MENTION = 2.0, 0.01


class Score(NamedTuple):
    """How a method does on held-out rows."""

    loss: float
    gain: float  # the loss without a fit, less this one
    error: float  # the standard error of the gain
    rows: float  # how many independent rows of equal weight would give that error


Folds = list[tuple[Tensor, Map]]  # each fold's rows, and the map that the other folds gave


class Choice(NamedTuple):
    method: Method
    linear: Method  # the one that a spline follows, or else `method` itself
    map: Map  # fitted to all rows
    scores: dict[Method, Score]  # of every method that was tried, and of "none"
    folds: Folds
    losses: Tensor  # each row's held-out log loss
    better: Method | None = None  # one that was only tried, and did clearly better
    absent: Sequence[int] = ()  # the classes whose absence ruled out every shift

    @property
    def is_held_out(self) -> bool:
        """A single unit cannot be split. It is then scored with the map that it gave itself."""
        return len(self.folds) > 1

    def held_out(self, problem: FitRows, value: Callable[[FitRows, Map], Tensor]) -> Tensor:
        """Return `value(rows, map)` for every row, under a map that was fitted without it."""
        return _held_out(problem, self.folds, value)


def choose(
    problem: FitRows,
    unit: Tensor | None,
    candidates: Sequence[Method],
    also_tried: Sequence[Method] = (),
    *,
    is_auto: bool = False,
) -> Choice:
    """Choose among the candidates that the problem allows, or take "none" if it allows none.

    Rows with the same `unit` stay in one fold. The methods in `also_tried` get a score, but are
    never chosen. A spline follows the linear candidate that is chosen; if it is the only
    candidate, it follows the best of all. With `is_auto`, an absent class rules out every shift.
    """
    problem = problem.with_floor()
    absent = misfits.absent_classes(problem) if is_auto and isinstance(problem, Logits) else []
    possible = [x for x in LINEAR if problem.allows(x) and (x in WITHOUT_SHIFTS or not absent)]
    must_bend = set(candidates) == {"spline"} and problem.allows("spline")
    allowed = [x for x in possible if x in candidates or must_bend] or ["none"]
    trial = _Trial(problem, unit)
    if len(trial.indices) == 1:
        allowed, also_tried = by_simplicity(allowed, problem.classes)[:1], ()
    trial.add_linear(tried := [x for x in possible if x in allowed or x in also_tried])
    method = linear = trial.simplest_good(allowed)
    best, fitted = trial.simplest_good(tried), problem.fit([linear])[linear]
    if must_bend or ("spline" in candidates and trial.may_bend()):
        bent = trial.add_spline(linear)
        if must_bend or not trial.is_about_as_good(linear, "spline"):
            method, fitted = "spline", fitted._replace(floor=bent.floor, spline=bent.spline)
    elif "spline" in also_tried and trial.may_bend():
        trial.add_spline(best)
        best = best if trial.is_about_as_good(best, "spline") else "spline"
    lead = trial.lead(best, method)
    is_better = lead.gain > max(_CLEARLY_AHEAD * lead.error, _WORTH_A_MENTION * lead.loss)
    better = best if is_better and best in also_tried else None
    scores = {x: trial.lead(x, "none") for x in trial.losses}
    folds, losses = trial.folds[method], trial.losses[method]
    return Choice(method, linear, fitted, scores, folds, losses, better, absent)


class _Trial:
    """The cross-validation of a problem: each method's maps, and each row's held-out loss."""

    def __init__(self, problem: FitRows, unit: Tensor | None) -> None:
        self._problem, self._share = problem, weight_shares(problem)
        raw = problem.losses(identity := Map.identity(problem.classes))
        own = torch.arange(len(raw), device=raw.device)
        self._unit = own if unit is None else unit.unique(return_inverse=True)[1]
        self.indices = _folds(raw, self._unit)
        self.folds: dict[Method, Folds] = {"none": [(x, identity) for x in self.indices]}
        self.losses: dict[Method, Tensor] = {"none": raw}

    def add_linear(self, methods: Sequence[Method]) -> None:
        methods = [x for x in methods if x != "none"]
        others = (torch.cat(_without(self.indices, k)) for k in range(len(self.indices)))
        fits = [self._problem.subset(index).fit(methods) for index in others if methods]
        for method in methods:
            self._add(method, [x[method] for x in fits])

    def may_bend(self) -> bool:
        """Return whether a spline can be judged. With no mistake, the steepest would seem best."""
        problem, identity = self._problem, Map.identity(self._problem.classes)
        can_hold_out = len(self.indices) > 1
        return can_hold_out and problem.allows("spline") and not problem.right(identity).all()

    def add_spline(self, after: Method) -> Map:
        """Fit splines to the held-out logits of a linear method, and return that of all rows."""
        problem = self._problem
        assert isinstance(problem, Logits)
        maps = [x._replace(floor=problem.floor) for _, x in self.folds[after]]
        weight, parts = (self._share * len(self._share)).float(), []
        for index, fitted in zip(self.indices, maps, strict=True):
            chunks = in_chunks(Rows(problem.logits[index], problem.label[index], weight[index]))
            parts.append([spline.Chunk.of(x._replace(logits=fitted(x.logits))) for x in chunks])
        whole = spline.fit(all_rows := list(chain(*parts)), spline.identity(all_rows))
        splines = (spline.fit(list(chain(*_without(parts, k))), whole) for k in range(len(parts)))
        self._add("spline", [x._replace(spline=g) for x, g in zip(maps, splines, strict=True)])
        return maps[0]._replace(spline=whole)

    def _add(self, method: Method, maps: list[Map]) -> None:
        self.folds[method] = folds = list(zip(self.indices, maps, strict=True))
        self.losses[method] = _held_out(self._problem, folds, lambda rows, x: rows.losses(x))

    def lead(self, method: Method, over: Method) -> Score:
        return score(self.losses[over], self.losses[method], self._share, self._unit)

    def simplest_good(self, methods: Sequence[Method]) -> Method:
        methods = by_simplicity(methods, self._problem.classes)
        best = min(methods, key=lambda x: float(self._share @ self.losses[x]))
        return next((x for x in methods if self.is_about_as_good(x, best)), best)

    def is_about_as_good(self, method: Method, best: Method) -> bool:
        behind = self.lead(best, method)
        by_few_mistakes = _FEW_MISTAKES / max(behind.loss * behind.rows, 1) / behind.rows
        return not behind.gain > max(_ABOUT_AS_GOOD * behind.error, by_few_mistakes)


def _without(parts: list[T], k: int) -> list[T]:
    """Return the parts other than the k-th. A single part has no others, and serves itself."""
    return parts[:k] + parts[k + 1 :] or parts


def _unit_sums(values: Tensor, unit: Tensor) -> Tensor:
    """Sum on the CPU, where the order of the additions is the same on every run."""
    return torch.bincount(unit.cpu(), values.cpu())


def _folds(loss: Tensor, unit: Tensor) -> list[Tensor]:
    """Deal the units into folds, and return the indices of each fold's rows.

    The units are sorted by their loss before they are shuffled. The folds then depend on the data
    alone, and not on its order, its batches or its ranks.
    """
    by_loss = _unit_sums(loss, unit).argsort(stable=True)
    place = torch.arange(len(by_loss), device="cpu")
    fold = torch.empty_like(place)
    fold[by_loss[splitmix64(place).argsort()]] = place % FOLDS
    fold = fold.to(unit.device)[unit]
    return [(fold == k).nonzero()[:, 0] for k in range(min(FOLDS, len(place)))]


def _held_out(problem: FitRows, folds: Folds, value: Callable[[FitRows, Map], Tensor]) -> Tensor:
    parts = [value(problem.subset(index), fitted) for index, fitted in folds]
    return torch.cat(parts)[torch.cat([index for index, _ in folds]).argsort()]


def score(before: Tensor, after: Tensor, share: Tensor, unit: Tensor) -> Score:
    """Compare two losses of the same rows. The standard error takes the units to be independent."""
    gain = share @ (before - after)
    residuals = _unit_sums(share * (before - after - gain), unit)
    variance = residuals.square().sum() * len(residuals) / max(len(residuals) - 1, 1)
    rows = (
        float(share @ (before - after - gain).square()) / float(variance) if variance else math.inf
    )
    return Score(
        float(share @ after), float(gain), float(variance.sqrt()), min(max(rows, 1), len(unit))
    )
