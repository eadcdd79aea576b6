"""Fit a temperature with a shift for each class (Alexandari, Kundaje and Shrikumar 2020).

With d a row's logits, y its label, β = 1 / T and b the shifts, Newton's method minimises

    Σ w [log Σ_k exp(β d_k + b_k) - (β d_y + b_y)] + Σ_k penalty(b_k),

which is convex. The weights w have the mean 1. With p the softmax, a row's gradient is p - [k = y]
in b and E_p[d] - d_y in β, and its curvature is the covariance of [k] and d under p.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._budgets import newton_rows
from .._state.logit_sample import Rows

# A class that is rare or absent needs a finite shift. So the penalty is that of a normal prior near
# 0. Further out it grows only linearly, as a nearly separable model can need a very large shift.
_PRIOR_VARIANCE, _LINEAR_FROM = 10.0, 3.0
_LONGEST_SHIFT = 4.0  # a shift's longest step, since Newton's is far too long at saturation
_SHRINK, _GROW = 0.75, 3.0  # the longest steps of β, as shares of it, which keep it positive
LEAST_SLOPE = 1e-6  # Below this β, the logits are taken to say nothing.
_ITERATIONS = 100
_CONVERGED = 1e-9  # A step that gains at most this share of the loss is the last.
_SHORT = 0.01  # After a step below this share of the cap, the costly curvature is reused.
HALVINGS = 40  # A step that still loses after so many is lost in rounding, and ends the search.
ROUNDING = 1e-6  # Rounding in float32 can raise the loss by this share.
FLOOR = -40.0  # Below this log-probability, p counts as 0, since subnormal products are slow.


class Solution(NamedTuple):
    slope: float
    shift: Tensor  # The shifts have the mean 0.
    first_loss: float  # the mean log loss where the search began
    loss: float


class _Point(NamedTuple):
    """The loss and its derivatives at some parameters (β, b), without the penalty."""

    loss: float
    gradient: Tensor
    curvature: Tensor | None  # If the shifts are not fitted, this is β's alone, as a 1 by 1 matrix.


def solve(pieces: list[Rows], slope: bool, shifts: bool, start: float = 1.0) -> Solution:
    """Return the best β and b, beginning at β = `start`, with only the named ones free.

    Where the logits say nothing, β stops at `LEAST_SLOPE`, and the shifts give the base rates.
    """
    chunks = list(normalised(pieces))
    n = float(sum(x.weight.sum(dtype=torch.float64) for x in chunks))
    theta = torch.zeros(1 + pieces[0].logits.shape[1], dtype=torch.float64, device="cpu")
    theta[0] = start
    first = _sums(chunks, theta, shifts)
    theta, loss = _minimise(chunks, theta, first, slope, shifts)
    if theta[0] < LEAST_SLOPE:
        theta[0] = LEAST_SLOPE
        theta, loss = _minimise(chunks, theta, _sums(chunks, theta, shifts), False, shifts)
    return Solution(float(theta[0]), theta[1:] - theta[1:].mean(), first.loss / n, loss / n)


def all_right(rows: Rows) -> bool:
    """Return whether every label has its row's largest logit, so that no finite β is best."""
    own = rows.logits.gather(1, rows.label[:, None])[:, 0]
    return not ((own < 0) & (rows.weight > 0)).any()


def normalised(pieces: list[Rows]) -> Iterator[Rows]:
    """Yield chunks with float32 weights that have the mean 1 among the rows that count."""
    weights = torch.cat([piece.weight for piece in pieces])
    largest = weights.amax()  # Dividing by this first keeps the sum from overflowing.
    scale = weights.count_nonzero() / (weights / largest).sum()
    for piece in pieces:
        yield from in_chunks(piece._replace(weight=(piece.weight / largest * scale).float()))


def in_chunks(rows: Rows) -> Iterator[Rows]:
    return map(Rows._make, zip(*(x.split(newton_rows(rows.logits)) for x in rows), strict=True))


def _minimise(
    chunks: list[Rows], theta: Tensor, at: _Point, slope: bool, shifts: bool
) -> tuple[Tensor, float]:
    """Return the best parameters and their loss. `slope` and `shifts` say which are free."""
    free, curvature = slice(0 if slope else 1, None if shifts else 1), at.curvature
    for _ in range(_ITERATIONS):
        penalty, pull, stiffness = _penalty(theta)
        curvature = curvature if at.curvature is None else at.curvature
        assert curvature is not None
        gradient = at.gradient + pull
        # Damping in proportion to the gradient bounds each step, and vanishes at the optimum.
        longest = torch.full_like(theta, _LONGEST_SHIFT)
        longest[0] = theta[0] * (_SHRINK if gradient[0] > 0 else _GROW)
        damping = stiffness + gradient.abs() / longest + 1e-12
        step = torch.zeros_like(theta)
        step[free] = -torch.linalg.solve(
            curvature[free, free] + damping[free].diag(), gradient[free]
        )
        length = float((step.abs() / longest).amax())
        step /= max(length, 1)
        gain = float(-gradient @ step) / 2
        if gain <= _CONVERGED * at.loss or theta[0] < LEAST_SLOPE:
            return theta + step, at.loss + float(at.gradient @ step) / 2
        for _ in range(HALVINGS):
            tried = _sums(chunks, theta + step, shifts, length > _SHORT)
            if tried.loss + _penalty(theta + step)[0] <= (at.loss + penalty) * (1 + ROUNDING):
                break
            step /= 2
        else:
            break
        theta, at = theta + step, tried
    return theta, at.loss


def _penalty(theta: Tensor) -> tuple[float, Tensor, Tensor]:
    """Return Σ δ² (√(1 + b²/δ²) - 1) / σ², and its first two derivatives in each parameter."""
    is_shift = torch.arange(len(theta), device="cpu") > 0
    b = theta * is_shift
    root = (1 + (b / _LINEAR_FROM) ** 2).sqrt()
    total = _LINEAR_FROM**2 * float((root - 1).sum()) / _PRIOR_VARIANCE
    return total, b / root / _PRIOR_VARIANCE, is_shift / root**3 / _PRIOR_VARIANCE


def _sums(chunks: list[Rows], theta: Tensor, shifts: bool, curved: bool = True) -> _Point:
    slope, shift = float(theta[0]), theta[1:].float().to(chunks[0].logits.device)
    loss = shift.new_zeros((), dtype=torch.float64)
    gradient, first_row = loss.new_zeros(2, len(theta))
    products = loss.new_zeros((len(shift), len(shift)) if shifts else ())  # Σ w p pᵀ
    for d, label, w in chunks:
        log_p = torch.add(shift, d, alpha=slope).log_softmax(1)
        loss -= w.double() @ log_p.gather(1, label[:, None])[:, 0].double()
        p = torch.threshold_(log_p, FLOOR, -torch.inf).exp_()
        pd = p * d
        mean, own = pd.sum(1), d.gather(1, label[:, None])[:, 0]
        gradient[0] += w.double() @ (mean - own).double()
        if shifts:
            gradient[1:] += (w[:, None] * p).sum(0)
            gradient[1:].scatter_add_(0, label, -w.double())
        if curved:
            centred = pd.addcmul_(p, mean[:, None], value=-1)  # p (d - E d)
            first_row[1:] += w @ centred
            first_row[0] += (w @ centred.mul_(d)).sum()
        if curved and shifts:
            products += (w[:, None] * p).T @ p
    if not curved:
        return _Point(float(loss), gradient.cpu(), None)
    if not shifts:
        return _Point(float(loss), gradient.cpu(), first_row[:1, None].cpu())
    # Each p_k (1 - p_k) is the sum of the other products, which does not cancel for p_k near 1.
    between, first_row = products.cpu().fill_diagonal_(0), first_row.cpu()
    curvature = torch.block_diag(first_row[:1], torch.diag(between.sum(1)) - between)
    curvature[0] = curvature[:, 0] = first_row
    return _Point(float(loss), gradient.cpu(), curvature)
