"""Fit a monotone spline g to logits u that a linear method has calibrated already.

The new logits are g(x), with x = logit softmax(u), so the classes keep their order. Two classes
get b + g(u). The spline is piecewise linear, with g(0) = 0 and slopes s ≥ 0.01. Newton's method
minimises the convex sum of the log loss and the penalty

    Σ (s_{j+1} - s_j)² / (2 · 0.3²) + Σ (s_j - 1)² / 2 + b² / 2.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor
from torch.nn.functional import pad

from .._autocast import without_autocast
from .._state.logit_sample import Rows
from . import formula
from .class_shifts import FLOOR, HALVINGS, ROUNDING

SEGMENTS = 8
_LEAST_SLOPE = 0.01  # A flat segment would make ties of different predictions.
_LEAST_OFFSET = -100.0  # The solver wants a bound for b, whose penalty keeps it far above this.
_BEND = 0.3  # how much neighbouring slopes are expected to differ
_ITERATIONS = 50
_CONVERGED = 0.01  # A step that gains at most so many nats is the last.
# The knots are read from a histogram of the log-odds, which is faster than sorting them.
_REACH, _CELLS_A_UNIT = 40, 512


class Spline(NamedTuple):
    """The parameters of g, in float64 on the CPU."""

    knots: Tensor
    slopes: Tensor
    offset: Tensor | None  # Only two classes have the offset b.


class Chunk(NamedTuple):
    """Some rows as the fit reads them. The rows come last, which is faster."""

    x: Tensor  # each class's log-odds, or those of the second of two
    masked: Tensor
    label: Tensor
    weight: Tensor

    @classmethod
    def of(cls, rows: Rows) -> "Chunk":
        below = formula.below_top(rows.logits)
        x = formula.margin(below) if below.shape[1] == 2 else formula.log_odds(below)
        return cls(x.T.contiguous(), formula.is_masked(below).T.contiguous(), *rows[1:])


def identity(chunks: Iterable[Chunk]) -> Spline:
    """Return g(x) = x, with its knots at the octiles of x weighted by p (1 - p).

    Half of the weight of a binary problem is spread equally, which gives its tails knots too.
    """
    cells = 2 * _REACH * _CELLS_A_UNIT + 1
    counts, is_binary = torch.zeros(cells, dtype=torch.float64, device="cpu"), False
    for x, masked, _, weight in chunks:
        is_binary = len(x) == 1
        cell = ((x.clamp(-_REACH, _REACH) + _REACH) * _CELLS_A_UNIT).round().long()
        counted = weight * ~(masked.any(0, keepdim=True) if is_binary else masked)
        counts += cell.flatten().cpu().bincount(counted.flatten().cpu().double(), cells)
    x = torch.linspace(-_REACH, _REACH, cells, dtype=torch.float64, device="cpu")
    unsure = counts * x.sigmoid() * (-x).sigmoid()
    total = (unsure * counts.sum() + is_binary * counts * unsure.sum()).cumsum(0)
    octiles = total[-1] * torch.arange(1, SEGMENTS, device="cpu") / SEGMENTS
    offset = x.new_zeros(()) if is_binary else None
    return Spline(x[torch.searchsorted(total, octiles)], x.new_ones(SEGMENTS), offset)


@without_autocast()
def fit(chunks: Sequence[Chunk], start: Spline) -> Spline:
    """Return the best spline that has the knots of `start`."""
    theta = np.append(start.slopes.numpy(), [] if start.offset is None else float(start.offset))
    is_slope = np.arange(len(theta)) < SEGMENTS
    lower = np.where(is_slope, _LEAST_SLOPE, _LEAST_OFFSET)
    bends = np.diff(np.eye(len(theta))[:SEGMENTS], axis=0) / _BEND
    stiffness = bends.T @ bends + np.eye(len(theta))

    def objective(theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        loss, gradient, curvature = _sums(chunks, start.knots, theta)
        pull = stiffness @ (theta - is_slope)
        return loss + pull @ (theta - is_slope) / 2, gradient + pull, curvature + stiffness

    loss, gradient, curvature = objective(theta)
    for _ in range(_ITERATIONS):
        step = _bounded_step(gradient, curvature, lower - theta)
        if -gradient @ step / 2 <= _CONVERGED:
            theta = theta + step
            break
        for _ in range(HALVINGS):
            if (tried := objective(theta + step))[0] <= loss * (1 + ROUNDING):
                break
            step /= 2
        else:
            break
        theta, (loss, gradient, curvature) = theta + step, tried
    found = torch.from_numpy(theta)
    return Spline(start.knots, found[:SEGMENTS], None if start.offset is None else found[-1])


def _bounded_step(gradient: np.ndarray, curvature: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Return Newton's step among those of at least `least`, as a least-squares problem."""
    values, vectors = np.linalg.eigh(curvature)
    roots = np.sqrt(values.clip(min=1))  # The penalty alone gives 1, so less is due to rounding.
    root = roots[:, None] * vectors.T
    beyond = nnls(root, -root @ least - vectors.T @ gradient / roots, maxiter=1000)[0]
    return np.asarray(least + beyond)


def _sums(
    chunks: Sequence[Chunk], knots: Tensor, theta: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the summed log loss, its gradient and its curvature.

    The new logits are Σ θ_j B_j, with B_j the part of x in segment j. So a row's gradient is
    E_p[B] less the label's B, and its curvature is the covariance of B under p.
    """
    low, high, zero = (x.to(chunks[0].x)[:, None, None] for x in formula.segments(knots))
    weights, size = torch.from_numpy(theta).to(low), len(theta)
    loss = low.new_zeros((), dtype=torch.float64)
    gradient, curvature = loss.new_zeros(size), loss.new_zeros(size, size)
    for x, masked, label, w in chunks:
        basis = x.maximum(low).clamp_(max=high).sub_(zero)
        if len(x) == 1:  # The offset's B is 1, and the first class has the logit 0.
            basis = pad(pad(basis, (0, 0, 0, 0, 0, 1), value=1), (0, 0, 1, 0))
        logits = (weights @ basis.flatten(1)).view_as(masked)
        log_p = logits.masked_fill_(masked, -torch.inf).log_softmax(0)
        loss -= log_p.gather(0, label[None])[0].double() @ w.double()
        p = torch.threshold_(log_p, FLOOR, -torch.inf).exp_()
        basis -= (basis * p).sum(1, keepdim=True)
        gradient -= basis.gather(1, label.expand(size, 1, -1))[:, 0] @ w
        curvature += (basis * p.mul_(w)).flatten(1) @ basis.flatten(1).T
    return float(loss), gradient.cpu().numpy(), curvature.cpu().numpy()
