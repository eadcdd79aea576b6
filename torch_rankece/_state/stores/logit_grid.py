"""The store of a binary temperature and shift: sums over a fine grid in asinh(logit)."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._budgets import chunk_size, chunk_values
from ..._inputs.batch.entries import Batch
from ..._inputs.options.shared import Options
from .base import Data
from .hashing import weighted_checksum
from .softmax_loss import MASKED_FROM
from .table import SumStore, writable
from .weights import entry_weights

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
            _add(state, options, chunk)
        return [state]

    def checksum(self, state: Tensor) -> Tensor:
        return weighted_checksum(LogitSums(*state).entries.long())

    def frequencies(self, state: Tensor) -> Tensor:
        entries = LogitSums(*state).entries.flatten(1)
        return entries[entries.count_nonzero(1).argmax()]


def _add(state: Tensor, options: Options, chunk: Batch) -> None:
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
