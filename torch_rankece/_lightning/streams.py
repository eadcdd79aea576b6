"""The streams of batches in a Trainer's loop: what each has brought, without repeated samples."""

import warnings
from collections.abc import Sized
from dataclasses import dataclass, field, replace
from typing import Any

from .._distributed import padding
from .._distributed.padding import Padding
from .._inputs.units import arrange_with_units
from .._inputs.values import NaNPredictionsError, check_batch, record
from .._state.samples import Samples, accept
from . import workarounds
from .outputs import Reading


@dataclass
class Stream:
    """One epoch of one loader on this rank."""

    empty: Samples
    padding: Padding | None
    batches: int = 0
    skipped: int = 0
    entries_per_row: int = 1
    # By from_logits, which is only known once a step has returned.
    _samples: dict[bool, Samples] = field(default_factory=dict)

    def add(self, reading: Reading | None) -> None:
        """Take the next batch. None is one that the step skipped."""
        self.batches += 1
        self.skipped += reading is None
        reading = reading and self._without_padding(reading)
        if reading is None:
            return
        known = self._samples.get(reading.from_logits)
        samples = known or self.empty._replace(
            options=replace(self.empty.options, from_logits=reading.from_logits)
        )
        options = samples.options
        batch = arrange_with_units(
            options, reading.preds, reading.target, reading.cluster, reading.sample_weight
        )
        self.entries_per_row = max(self.entries_per_row, batch.entries_per_row)
        try:
            batch = accept(options, batch) if known else check_batch(options, batch)
        except NaNPredictionsError:  # recorded, so that every rank learns of it at the epoch's end
            samples = samples.packed().merge([], [record(options, batch)])
        else:
            samples = samples.receive(batch)
        self._samples[reading.from_logits] = samples

    def drain(self) -> Samples:
        """All its samples, which it then no longer holds."""
        samples = self.empty
        while self._samples:
            part = self._samples.popitem()[1].packed()
            samples = samples.merge(part.data, part.unchecked)
        return samples

    def _without_padding(self, reading: Reading) -> Reading | None:
        if self.padding is None or self.padding.batch != self.batches - 1:
            return reading
        _, real, size = self.padding
        if real == 0:
            return None
        rows = [_rows(reading.preds), _rows(reading.target)]
        if rows == [size] * 2:
            # What has another number of rows stays whole, to be refused for its shape.
            return reading._replace(
                **{k: x[:real] for k, x in reading._asdict().items() if _rows(x) == size}
            )
        padding.warn_kept(
            f"the step returned {rows[0]} rows for a batch of {size} samples "
            "(keep the samples as the first dimension)"
        )
        return reading


def open_streams(trainer: Any, stage: str, empty: Samples) -> list[Stream]:
    """One for each `dataloader_idx`, the same on every rank."""
    if done := workarounds.batches_done(trainer, stage):
        warnings.warn(
            f"This {stage} epoch was resumed after {done} batches, so its calibration figures "
            "cover only the rest. Resume from a checkpoint made at an epoch's end to cover all.",
            stacklevel=2,
        )
    loaders, mode = workarounds.loaders(trainer, stage)
    if len(loaders) == 1 or mode == "sequential":
        return [Stream(empty, padding.locate(loader)) for loader in loaders]
    if mode == "max_size_cycle" and len({_length(loader) for loader in loaders}) > 1:
        warnings.warn(
            "max_size_cycle repeats the samples of the shorter loaders, and repeated samples "
            "inflate rankECE and shrink p-values. Use a CombinedLoader with mode='max_size'.",
            stacklevel=2,
        )
    if any(map(padding.is_padded, loaders)):
        padding.warn_kept("several loaders make up each batch")
    return [Stream(empty, None)]


def _rows(values: Any) -> int:
    return len(values) if isinstance(values, Sized) and getattr(values, "shape", None) != () else 0


def _length(loader: Any) -> int | None:
    try:
        return len(loader)
    except (TypeError, NotImplementedError):
        return None
