"""What a calibration does to predictions, in code that TorchScript and the exporters accept.

The fits, `Calibration` and its module all compute with these functions. The classes or labels come
last. TorchScript reads a constant only as the attribute of a module, or as a default.
"""

import math

import torch
from torch import Tensor

from .._state import softmax_loss
from . import certain


def of_classes(logits: Tensor, slope: Tensor, shift: Tensor, matrix: Tensor | None) -> Tensor:
    """Return z `slope` + `shift`, or z `matrix` + `shift`. A masked logit stays masked."""
    below = below_top(logits)
    # A row whose top is infinite, or could overflow, is moved down to 0.
    logits = torch.where(logits.amax(-1, keepdim=True).abs() < 1e30, logits, below)
    if matrix is None:
        new = logits * slope.to(logits)
    else:
        new = centred(logits, is_masked(below)) @ matrix.to(logits)
    return _with_masks(new + shift.to(logits), below)


def of_labels(logits: Tensor, new: Tensor) -> Tensor:
    """Return the `new` binary logits, except that a masked one stays, and outranks all others."""
    limit = softmax_loss.MASKED_FROM
    return torch.where(logits.abs() < limit, new.clamp(-limit, limit), logits)


def below_top(logits: Tensor) -> Tensor:
    top = logits.amax(-1, keepdim=True)
    return (logits - top).masked_fill((logits == top) & top.isinf(), 0.0)


def is_masked(below: Tensor) -> Tensor:
    return below <= -softmax_loss.MASKED_FROM


def _with_masks(new: Tensor, below: Tensor) -> Tensor:
    """Keep each masked logit as far below the top as it was."""
    top = new.masked_fill(is_masked(below), -math.inf).amax(-1, keepdim=True)
    return torch.where(is_masked(below), top + below, new)


def centred(logits: Tensor, masked: Tensor) -> Tensor:
    """Subtract each row's mean. A masked logit is mixed into the others as the row's lowest."""
    lowest = logits.masked_fill(masked, math.inf).amin(-1, keepdim=True)
    finite = torch.where(masked, lowest, logits)
    return finite - finite.mean(-1, keepdim=True)


def splined(logits: Tensor, knots: Tensor, slopes: Tensor, offset: Tensor | None) -> Tensor:
    """Return g of each class's log-odds. Two classes have an `offset` b, and differ by b + g."""
    below = below_top(logits)
    if offset is None:
        return _with_masks(spline(log_odds(below), knots, slopes), below)
    half = (offset.to(below) + spline(margin(below), knots, slopes)) / 2
    return _with_masks(torch.cat([-half, half], -1), below)


def spline(x: Tensor, knots: Tensor, slopes: Tensor) -> Tensor:
    """Return g(x), which is piecewise linear with g(0) = 0. Even when rounded, it never falls."""
    slopes, (low, high, zero) = slopes.to(x), segments(knots.to(x))
    # Clipping the same tensor several times would make ONNX's optimiser write a broken model.
    low, high, total = low - zero, high - zero, torch.zeros_like(x)
    for j in range(slopes.size(0)):
        total = total + slopes[j] * (x - zero[j]).maximum(low[j]).minimum(high[j])
    return total


def segments(knots: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return where each segment of a spline begins and ends, and its nearest point to 0."""
    end = torch.full_like(knots[:1], softmax_loss.MASKED_FROM)
    low, high = torch.cat([-end, knots]), torch.cat([knots, end])
    return low, high, low.clamp(min=0.0).minimum(high)


def margin(below: Tensor) -> Tensor:
    """Return the log-odds of the second of two classes, as a single column."""
    return below[..., 1:] - below[..., :1]


def log_odds(below: Tensor) -> Tensor:
    """Return logit(softmax), which keeps its precision however sure the top class is."""
    below, is_top = below.clamp(min=-softmax_loss.MASKED_FROM), below == 0
    is_alone = is_top & (is_top.sum(-1, keepdim=True) == 1)
    odds = below.exp()
    others = (odds.sum(-1, keepdim=True) - odds).masked_fill(is_alone, 1.0)
    rivals = below.masked_fill(is_alone, -math.inf)
    second = rivals.amax(-1, keepdim=True)
    lead = -second - (rivals - second).exp().sum(-1, keepdim=True).log()
    return torch.where(is_alone, lead, below - others.log())


def raised(log_p: Tensor, floor: Tensor, is_bound: bool) -> Tensor:
    """Put the floor in place of each 0, and take as much from the rest of its row.

    If the floor `is_bound`, it takes the place of every probability below it too.
    """
    log_floor, log_p = floor.log().to(log_p), log_p.clamp(min=certain.LOG_ZERO)
    low = certain.is_zero(log_p)
    if is_bound:
        low = low | (log_p.log_softmax(-1) < log_floor)
    taken = (low * floor.to(log_p)).amax(-1, keepdim=True)
    rest = log_p.masked_fill(low, certain.LOG_ZERO).log_softmax(-1) + (-taken).log1p()
    return torch.where(low, log_floor, rest)


def raised_logit(z: Tensor, floor: Tensor, is_bound: bool) -> Tensor:
    """Do what `raised` does to the logits of binary predictions, with a floor for each outcome."""
    limits = (floor.log() - (-floor).log1p()).to(z)
    highest, lowest = -limits[..., 0], limits[..., 1]
    bounded = z.maximum(lowest).minimum(highest)
    return bounded if is_bound else torch.where(z.isinf(), bounded, z)
