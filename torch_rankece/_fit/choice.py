"""Choose a method by cross-validation: the simplest that is about as good as the best."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._state.store import splitmix64
from .methods import FitRows, Map, Method, by_simplicity, weight_shares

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


class Choice(NamedTuple):
    method: Method
    map: Map  # fitted to all rows
    scores: dict[Method, Score]  # of every method that was tried, and of "none"
    folds: list[tuple[Tensor, Map]]  # each fold's rows, and the map that the other folds gave
    better: Method | None = None  # one that was only tried, and did clearly better

    @property
    def is_held_out(self) -> bool:
        """A single unit cannot be split. It is then scored with the map that it gave itself."""
        return len(self.folds) > 1

    def held_out(self, problem: FitRows, value: Callable[[FitRows, Map], Tensor]) -> Tensor:
        """Return `value(rows, map)` for every row, under a map that was fitted without it."""
        return _in_order(self.folds, [value(problem.subset(i), fit) for i, fit in self.folds])


def choose(
    problem: FitRows,
    unit: Tensor | None,
    candidates: Sequence[Method],
    also_tried: Sequence[Method] = (),
) -> Choice:
    """Choose among the candidates that the problem allows, or take "none" if it allows none.

    Rows with the same `unit` stay in one fold. The methods in `also_tried` get a score, but are
    never chosen.
    """
    allowed = by_simplicity(filter(problem.allows, candidates), problem.classes) or ["none"]
    share = weight_shares(problem)
    raw = problem.losses(Map.identity(problem.classes))
    unit = torch.arange(len(raw), device=raw.device) if unit is None else _numbered(unit)
    indices = _folds(raw, unit)
    if len(indices) == 1:
        fitted = problem.fit(allowed[:1])[allowed[0]]
        score = _score(raw, problem.losses(fitted), share, unit)
        return Choice(allowed[0], fitted, {allowed[0]: score}, [(indices[0], fitted)])

    tried = list(dict.fromkeys(["none", *allowed, *filter(problem.allows, also_tried)]))
    folds: dict[Method, list[tuple[Tensor, Map]]] = {method: [] for method in tried}
    parts: dict[Method, list[Tensor]] = {method: [] for method in tried}
    for k, index in enumerate(indices):
        held_out = problem.subset(index)
        others = problem.subset(torch.cat(indices[:k] + indices[k + 1 :]))
        for method, fitted in others.fit(tried).items():
            folds[method].append((index, fitted))
            parts[method].append(held_out.losses(fitted))
    losses = {method: _in_order(folds[method], parts[method]) for method in tried}
    scores = {method: _score(raw, losses[method], share, unit) for method in tried}

    best = losses[min(allowed, key=lambda method: scores[method].loss)]
    behind = ((method, _score(losses[method], best, share, unit)) for method in allowed)
    method = next(method for method, by in behind if _is_about_as_good(by))

    best_tried = min(tried, key=lambda method: scores[method].loss)
    lead = _score(losses[method], losses[best_tried], share, unit)
    is_better = lead.gain > max(_CLEARLY_AHEAD * lead.error, _WORTH_A_MENTION * lead.loss)
    better = best_tried if is_better and best_tried in also_tried else None
    return Choice(method, problem.fit([method])[method], scores, folds[method], better)


def _is_about_as_good(behind: Score) -> bool:
    """Return whether a method is near enough to the best, given the best one's score against it."""
    by_few_mistakes = _FEW_MISTAKES / max(behind.loss * behind.rows, 1) / behind.rows
    return behind.gain <= max(_ABOUT_AS_GOOD * behind.error, by_few_mistakes)


def _numbered(unit: Tensor) -> Tensor:
    numbers: Tensor = unit.unique(return_inverse=True)[1]
    return numbers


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


def _in_order(folds: list[tuple[Tensor, Map]], parts: list[Tensor]) -> Tensor:
    return torch.cat(parts)[torch.cat([index for index, _ in folds]).argsort()]


def _score(before: Tensor, after: Tensor, share: Tensor, unit: Tensor) -> Score:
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
