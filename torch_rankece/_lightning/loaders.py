"""What each loader of a Trainer's loop has brought, without repeated samples."""

from collections.abc import Sized
from dataclasses import dataclass, field, replace
from typing import Any

from .._distributed import padding
from .._distributed.padding import Padding
from .._inputs.units import arrange_with_units
from .._inputs.values import NaNPredictionsError, batch_extremes, check_batch
from .._state.samples import Samples, validated
from .._warnings import warn
from . import workarounds
from .outputs import StepData


@dataclass
class LoaderSamples:
    """One epoch of one loader on this rank."""

    empty: list[Samples]  # one for each store
    padding: Padding | None
    batches: int = 0
    skipped: int = 0
    entries_per_row: int = 1
    # By from_logits, which is only known once a step has returned.
    _samples: dict[bool, list[Samples]] = field(default_factory=dict)

    def add(self, step: StepData | None) -> None:
        """Take the next batch. None is one that the step skipped."""
        self.batches += 1
        self.skipped += step is None
        step = step and self._without_padding(step)
        if step is None:
            return
        known = self._samples.get(step.from_logits)
        options = replace(self.empty[0].options, from_logits=step.from_logits)
        kept = known or [samples._replace(options=options) for samples in self.empty]
        batch = arrange_with_units(
            options, step.preds, step.target, step.cluster, step.sample_weight, step.group
        )
        self.entries_per_row = max(self.entries_per_row, batch.entries_per_row)
        try:
            batch = validated(options, batch) if known else check_batch(options, batch)
        except NaNPredictionsError:  # recorded, so that every rank learns of it at the epoch's end
            kept = [x.packed().merge([], [batch_extremes(options, batch)]) for x in kept]
        else:
            kept = [samples.receive(batch) for samples in kept]
        self._samples[step.from_logits] = kept

    def pop_samples(self) -> list[Samples]:
        """All its samples in each store, which it then no longer holds."""
        merged = self.empty
        while self._samples:
            parts = [samples.packed() for samples in self._samples.popitem()[1]]
            merged = [a.merge(b.data, b.unchecked) for a, b in zip(merged, parts, strict=True)]
        return merged

    def _without_padding(self, step: StepData) -> StepData | None:
        if self.padding is None or self.padding.batch != self.batches - 1:
            return step
        _, real, size = self.padding
        if real == 0:
            return None
        rows = [_rows(step.preds), _rows(step.target)]
        if rows == [size] * 2:
            # What has another number of rows stays state, to be refused for its shape.
            return step._replace(
                **{k: x[:real] for k, x in step._asdict().items() if _rows(x) == size}
            )
        padding.warn_kept(
            f"the step returned {rows[0]} rows for a batch of {size} samples "
            "(keep the samples as the first dimension)"
        )
        return step


def open_loaders(trainer: Any, stage: str, empty: list[Samples]) -> list[LoaderSamples]:
    """One for each `dataloader_idx`, the same on every rank."""
    if done := workarounds.batches_done(trainer, stage):
        warn(
            f"This {stage} epoch was resumed after {done} batches, so its calibration figures "
            "cover only the rest. Resume from a checkpoint made at an epoch's end to cover all."
        )
    loaders, mode = workarounds.loaders(trainer, stage)
    if len(loaders) == 1 or mode == "sequential":
        return [LoaderSamples(empty, padding.locate(loader)) for loader in loaders]
    if mode == "max_size_cycle" and len({_length(loader) for loader in loaders}) > 1:
        warn(
            "max_size_cycle repeats the samples of the shorter loaders, and repeated samples "
            "inflate rankECE and shrink p-values. Use a CombinedLoader with mode='max_size'."
        )
    if any(map(padding.is_padded, loaders)):
        padding.warn_kept("several loaders make up each batch")
    return [LoaderSamples(empty, None)]


def _rows(values: Any) -> int:
    return len(values) if isinstance(values, Sized) and getattr(values, "shape", None) != () else 0


def _length(loader: Any) -> int | None:
    try:
        return len(loader)
    except (TypeError, NotImplementedError):
        return None
