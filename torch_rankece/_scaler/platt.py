"""Fit sigmoid(x / T + shift) to binary labels (Platt 1999), from sums over a grid of logits x.

A cell's logits stand as two points, at their mean plus and minus their standard deviation. That
gets the cell's loss right to second order in its width.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from .._budgets import chunk_size, chunk_values
from .._inputs.batch import Batch
from .._inputs.options import Options
from .._state.softmax_loss import MASKED_FROM
from .._state.store import Data, SumStore, entry_weights, weighted_checksum, writable
from .._stats.diagnosis import fit_points

CELLS, _CELLS_PER_UNIT = 2048, 64  # The grid reaches logits of ±4 million.
# After the grid come the entries that are certain and right, those that are certain and wrong, and
# the bad weights.
CERTAIN, IMPOSSIBLE, BAD_WEIGHT = CELLS, CELLS + 1, CELLS + 2
_COLUMNS = CELLS + 3
MAX_LABELS = 24_000  # The table then stays under 3 GiB.


class LogitSums(NamedTuple):
    """Sums of shape (problems, 2, columns), for the labels 0 and 1. w is a weight and x a logit."""

    entries: Tensor
    weight: Tensor  # Σ w
    logit: Tensor  # Σ w x
    square: Tensor  # Σ w x²


@dataclass(frozen=True)
class LogitGridStore(SumStore):
    keeps_units = fits_weights = True

    @property
    def layout(self) -> str:
        return f"logits={CELLS}"

    @property
    def shape(self) -> tuple[int, ...]:
        return len(LogitSums._fields), self.num_problems, 2, _COLUMNS

    def add_batch(
        self, data: Data, options: Options, batch: Batch, device: torch.device, in_place: bool
    ) -> Data:
        state = writable(self, data, in_place, device)
        values = chunk_size(device) if batch.preds.is_cpu else chunk_values(batch.preds, 1)
        for chunk in batch.chunks(values):
            _add_to_grid(state, options, chunk)
        return [state]

    def checksum(self, state: Tensor) -> Tensor:
        return weighted_checksum(LogitSums(*state).entries.long())

    def frequencies(self, state: Tensor) -> Tensor:
        entries = LogitSums(*state).entries.flatten(1)
        return entries[entries.count_nonzero(1).argmax()]


def _add_to_grid(state: Tensor, options: Options, chunk: Batch) -> None:
    device = state.device
    # Large labels come in the input's layout, and mixing two layouts is slow.
    chunk = chunk._replace(preds=chunk.preds.contiguous(), target=chunk.target.contiguous())
    w, counted, bad = entry_weights(options, chunk, device)
    x, y = _logits(options, chunk, device), (chunk.target == 1).to(device)
    finite = x.abs() < MASKED_FROM
    cell = (x.asinh() * _CELLS_PER_UNIT + CELLS // 2).clamp(0, CELLS - 1).long()
    cell = cell.where(finite, CERTAIN + ((x > 0) != y)).masked_fill(bad > 0, BAD_WEIGHT)
    x = x.where(finite, 0)
    problem = torch.arange(options.num_problems, device=device)
    index = (cell + _COLUMNS * (y + 2 * problem)).flatten()
    values = torch.stack([counted.maximum(bad), w, w * x, w * x * x]).flatten(1)
    state.flatten(1).scatter_add_(1, index.expand_as(values), values)


def _logits(options: Options, chunk: Batch, device: torch.device) -> Tensor:
    """Return a float64 logit for each label. NaN is ignored or raises later, so it becomes 0."""
    preds = chunk.preds.to(device).double()
    if preds.ndim > chunk.target.ndim:
        x = (preds if options.from_logits else preds.clamp(min=0).log()).diff()[:, 0]
    else:
        x = preds if options.from_logits else preds.clamp(0, 1).logit()
    return x.nan_to_num(0)


_ROUNDING = 1e-6  # Logits or losses count as equal within this share, a few steps of float32.
ENOUGH_OF_EACH = 20  # Each outcome needs the usual ten events for each of two parameters.
# The fit of a rare outcome with so few entries mostly follows their noise. It must gain more than
# two parameters do by chance in 95% of data sets, in nats over all entries.
_RARE_BELOW, _RARE_SHARE, _CHANCE_GAIN = 10, 0.05, 3.0


class PlattFit(NamedTuple):
    """Each field has a value for each problem."""

    temperature: Tensor
    shift: Tensor
    fitted: Tensor  # False where no finite, positive temperature is best, and T is then 1
    too_few: Tensor  # whether the fit of a rare outcome was dropped as no better than none
    loss: Tensor  # Σ w · log loss
    scaled_loss: Tensor


def fit_platt(sums: LogitSums) -> PlattFit:
    (x, w), entries = _points(sums), sums.entries[..., : CERTAIN + 1].sum(2)
    # Platt's targets count the entries, so that only the ratios of the weights matter.
    negatives, positives = entries[..., None].unbind(1)
    target = torch.stack([1 / (negatives + 2), (positives + 1) / (positives + 2)], dim=1)
    count = (w / w.sum((1, 2), keepdim=True) * (negatives + positives)[:, None]).nan_to_num(0)
    slope, shift = fit_points(x.flatten(1), count.flatten(1), (count * target).flatten(1))

    both_labels = (w.sum(2) > 0).all(1)
    fitted = both_labels & _vary(x, w) & (slope * x.abs().amax((1, 2)) > _ROUNDING)
    loss, scaled_loss = _loss(x, w), _loss(slope[:, None, None] * x + shift[:, None, None], w)
    # With few entries of one kind, Platt's targets can pull the fit further off than the model is.
    n, fewer = entries.sum(1), entries.amin(1)
    rare = (fewer < _RARE_BELOW) & (fewer < _RARE_SHARE * n)
    needed = rare * _CHANCE_GAIN * w.sum((1, 2)) / n.clamp(min=1)
    kept = fitted & (scaled_loss + needed <= loss * (1 + _ROUNDING))
    return PlattFit(
        temperature=1 / slope.where(kept, 1),
        shift=shift.where(kept, 0),
        fitted=fitted,
        too_few=fitted & ~kept & (fewer < ENOUGH_OF_EACH),
        loss=loss,
        scaled_loss=scaled_loss.where(kept, loss),
    )


def _vary(x: Tensor, w: Tensor) -> Tensor:
    """Return whether the logits differ beyond rounding, which alone could separate the labels."""
    highest = x.where(w > 0, -torch.inf).amax((1, 2))
    lowest = x.where(w > 0, torch.inf).amin((1, 2))
    return highest - lowest > _ROUNDING * highest.abs()


def _points(sums: LogitSums) -> tuple[Tensor, Tensor]:
    """Return two logits for each cell, and their weights, as (problems, 2, points)."""
    _, w, wx, wx2 = (x[..., :CELLS] for x in sums)
    mean = (wx / w).nan_to_num(0)
    variance = (wx2 / w - mean**2).nan_to_num(0)
    spread = variance.where(variance > (_ROUNDING * mean) ** 2, 0).sqrt()  # Less is only rounding.
    spread[..., :: CELLS - 1] = 0  # The outer cells are unbounded, and their loss is linear.
    return torch.cat([mean - spread, mean + spread], 2), torch.cat([w, w], 2) / 2


def _loss(x: Tensor, w: Tensor) -> Tensor:
    return -(w[:, 0] * logsigmoid(-x[:, 0]) + w[:, 1] * logsigmoid(x[:, 1])).sum(1)
