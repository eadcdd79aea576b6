"""Notice a training step that mixes its inputs, as mixup and CutMix do.

Mixing each row with another of the batch keeps each feature's sum over the rows. Other
augmentations do not, and a mere reordering also keeps the rows themselves.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..._warnings import warn_once

# So many batches of each epoch are checked, which also finds mixing that only some batches get.
_BATCHES = 20
_SHARE = 0.1  # So many must look mixed, since a single batch may do so by chance.
_POINTS = 8  # About so many values are sampled along each dimension of a row.
_NEGLIGIBLE = 1e-4  # A ratio of squares, with room for the rounding of bfloat16.


class MixingCheck:
    """Compare a batch's input with the model's, and read the verdicts only at the epoch's end."""

    def __init__(self) -> None:
        self._mixed: list[Tensor] = []
        self._before: tuple[torch.Size, Tensor] | None = None

    def start_batch(self, batch: Any) -> None:
        """Copy a sample of the batch's largest input, since the step may mix it in place."""
        parts = batch.values() if isinstance(batch, Mapping) else batch
        self._before = None
        if len(self._mixed) < _BATCHES and isinstance(batch, Mapping | tuple | list):
            given = max(filter(_has_rows_of_floats, parts), key=Tensor.numel, default=None)
            self._before = None if given is None else (given.shape, _sample(given))

    def end_batch(self, inputs: list[Tensor]) -> None:
        if self._before is None:
            return
        shape, before = self._before
        for x in filter(_has_rows_of_floats, inputs):
            if x.shape in (shape, (shape[0], shape[1:].numel())) and x.device == before.device:
                self._mixed.append(_is_mixed(before, _sample(x.reshape(shape))))
                return

    def warn(self, source: str) -> None:
        if self._mixed and int(torch.stack(self._mixed).sum()) >= _SHARE * len(self._mixed):
            warn_once(
                "mixed inputs",
                f"training_step mixes the samples of a batch, as mixup or CutMix does, before "
                f"{source} sees them. A mixed sample has no hard label, so the training figures "
                "are wrong. Leave 'train' out of stages, and measure on unmixed validation data.",
            )


def _has_rows_of_floats(x: Any) -> bool:
    if not isinstance(x, Tensor) or x.layout != torch.strided or x.is_nested:
        return False
    large = x.ndim > 1 and len(x) > 1 and x.shape[1:].numel() >= 4  # Fewer may agree by chance.
    return large and x.is_floating_point() and not hasattr(x, "full_tensor")


def _sample(x: Tensor) -> Tensor:
    steps = (slice(None, None, max(size // _POINTS, 1)) for size in x.shape[1:])
    return x.detach()[(slice(None), *steps)].flatten(1).to(torch.float32, copy=True)


def _is_mixed(before: Tensor, after: Tensor) -> Tensor:
    change = (after - before).square().sum()
    # Features that sum to 0, as standardised ones do, would still do so after scaling.
    scale = torch.minimum(change, before.sum(0).square().sum())
    keeps_sums = (after - before).sum(0).square().sum() < _NEGLIGIBLE * scale
    old_rows, new_rows = (x.sum(1).sort().values for x in (before, after))
    return keeps_sums & ((new_rows - old_rows).square().sum() > _NEGLIGIBLE * change)
