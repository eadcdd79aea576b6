"""Signs that labels do not belong to their predictions, which a fit would silently learn."""

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from .._budgets import newton_rows
from .._state.store import splitmix64
from .._warnings import listed
from . import certain, formula
from .methods import Logits, weight_shares

# The absent classes must be expected several times more than by chance, beyond four of its
# standard deviations. With many classes and few rows, some are always absent.
_SEVERAL, _BEYOND_CHANCE = 3.0, 4.0
_ANOTHER_ORDER = 3.0  # standard errors, of which real predictions showed at most 1.1
_MOST_LOGITS = 2**22  # More would only cost time and memory.
# A filler is a log-probability that occurs often, give or take a nat, and far below all others.
_FILLER_GAP, _FILLER_COUNT = 15.0, 10


def absent_classes(problem: Logits) -> list[int]:
    """Return the classes that never occur, if the predictions expect them several times."""
    is_absent = problem.label.cpu().bincount(minlength=problem.classes) == 0
    if not is_absent.any():
        return []
    chunks = problem.logits.split(newton_rows(problem.logits))
    expected = torch.stack([x.softmax(1).sum(0) for x in chunks]).sum(0).cpu().double()
    chance = (-expected).exp()  # that a class with this expected count is absent
    mean, variance = expected @ chance, expected**2 @ (chance * (1 - chance))
    if expected[is_absent].sum() < _SEVERAL + mean + _BEYOND_CHANCE * variance.sqrt():
        return []
    return list(is_absent.nonzero()[:, 0].tolist())


def another_order(problem: Logits, unit: Tensor) -> str | None:
    """Describe an order of the labels that clearly suits the predictions better, if there is one.

    Standardising each column removes any bias towards a class. Each half of the units is scored
    under the best order of the other half, since the best of many orders gains by chance too.
    """
    index = splitmix64(unit.long()).argsort(stable=True)[: _MOST_LOGITS // problem.classes]
    rows, unit = problem.subset(index), unit[index].cpu().unique_consecutive(return_inverse=True)[1]
    logits, label, share = rows.logits.cpu(), rows.label.cpu(), weight_shares(rows).float().cpu()
    z = formula.centred(logits, formula.is_masked(logits))
    z -= share @ z
    z *= share[:, None] / (share @ z**2).sqrt().clamp(min=1e-6)
    half, sums = unit % 2, z.new_zeros(2 * problem.classes, problem.classes)
    sums = sums.index_add_(0, half * problem.classes + label, z).unflatten(0, (2, -1))
    if (order := _best_order(sums.sum(0))).diff().eq(1).all():
        return None
    column = torch.stack([_best_order(sums[1]), _best_order(sums[0])])[half, label]
    gains = unit.bincount((z.gather(1, column[:, None]) - z.gather(1, label[:, None]))[:, 0])
    error = float((gains - gains.mean()).norm())
    before, after = (float(share @ (logits.argmax(1) == y).float()) for y in (label, order[label]))
    if gains.sum() <= _ANOTHER_ORDER * error or after <= before:
        return None
    moved = [k for k in label.unique().tolist() if order[k] != k]
    return (
        "The labels seem to be numbered in another order than the model's classes, as with another "
        f"label2id. If the labels {listed(moved)} are read as the classes "
        f"{listed(order[moved].tolist())}, the accuracy is {after:.0%} in place of {before:.0%}. "
        "Renumber the labels."
    )


def _best_order(sums: Tensor) -> Tensor:
    """Return the column of each label. In a tie a label keeps its own."""
    keeping = 1e-7 * torch.eye(len(sums), device="cpu")
    return torch.from_numpy(linear_sum_assignment(sums + keeping, maximize=True)[1])


def filler(problem: Logits) -> str | None:
    """Describe a made-up log-probability that some labels have, which would rule the fit."""
    rows = problem.subset(slice(_MOST_LOGITS // problem.classes))
    log_p = rows.logits.log_softmax(1)
    log_p.masked_fill_(
        certain.is_zero(log_p) if rows.from_probabilities else formula.is_masked(log_p), 0
    )
    is_lowest = log_p < log_p.amin() + 1
    labels = int(is_lowest.gather(1, rows.label[:, None]).sum())
    gap = log_p.masked_fill(is_lowest, 0).amin() - log_p.amin()
    if not labels or gap < _FILLER_GAP or is_lowest.sum() < _FILLER_COUNT:
        return None
    mask = "a probability of 0" if rows.from_probabilities else "-inf"
    return (
        f"The log-probability {float(log_p.amin()):.3g} occurs again and again, far below all "
        "others, and some labels have it, so it can rule the fit. If it fills in for answers that "
        f"were not listed, write {mask} in its place."
    )
