"""Collect the batches of a Trainer's epochs, without padding, and combine the ranks at each end."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from .._distributed import padding
from .._distributed.padding import Padding, loader_length
from .._distributed.ranks import Ranks, is_initialized
from .._inputs.options import where_taken
from .._inputs.shapes import ONLY_INDEPENDENT, arrange_with_units
from .._inputs.values import NaNPredictionsError, batch_extremes, check_batch
from .._state.samples import Samples
from .._steps.labels import LabelChecks
from .._steps.outputs import StepData, find_units, first_rows, options_of, rows_of
from .._warnings import Warned, warn, warn_once
from . import workarounds
from .logging import Names
from .parts import Epoch, Part
from .reading.capture import OutputCapture
from .reading.mixing import MixingCheck
from .reading.reader import EXTRACT, STEPS, StepReader, is_nothing
from .workarounds import Trainer


@dataclass
class LoaderSamples:
    """One epoch of one loader on this rank."""

    empty: list[Samples[Any]]  # one for each store
    padding: Padding | None  # It is None if there is none, or once it has been dealt with.
    checks: LabelChecks
    batches: int = 0  # one for each step
    skipped: int = 0
    _fetched: int = 0
    _one_a_step: bool = True  # whether each step so far fetched one batch
    _returned: int = 0  # the rows that the steps have returned, while padding is pending
    # The key is (from_logits, shifted), which are only known once a step has returned.
    _samples: dict[tuple[bool, bool], list[Samples[Any]]] = field(default_factory=dict)

    def count_step(self, skipped: bool, fetched: int | None) -> None:
        """Count a step. `fetched` is the number of batches so far, if steps fetch their own."""
        self.batches += 1
        self.skipped += skipped
        self._fetched = self.batches if fetched is None else fetched
        self._one_a_step &= self._fetched == self.batches
        if skipped and self._one_a_step and self.padding and self.batches > self.padding.batch:
            self.padding = None

    def add(self, step: StepData, given: Any, robust: bool) -> None:
        """Check and keep the predictions of the step that was last counted, for batch `given`."""
        if step.labels_from_batch and not self._one_a_step:
            warn_once(
                "labels of another batch",
                "The step does not fetch one batch at a time from dataloader_iter, so the last "
                "batch's labels may not be those of its predictions. Return the labels with the "
                'predictions, as "target".',
            )
        found = self.checks.find(step, given) if self._one_a_step else {}
        step = self.checks.resolved(step, found)
        size, real = rows_of(step.preds), self._real_rows(step)
        if real == 0:
            return
        if real is not None:
            step = step._replace(**first_rows(step._asdict(), real, size))
            found |= first_rows(found, real, size)
        known = self._samples.get((step.from_logits, step.shifted))
        options = known[0].options if known else options_of(step, self.empty[0].options)
        kept = known or [samples._replace(options=options) for samples in self.empty]
        batch = arrange_with_units(
            options, step.preds, step.target, step.cluster, step.sample_weight, step.group
        )
        batch = self.checks.apply(options, step, batch, found)
        # Checking a batch would wait for an accelerator, so only the first is checked at once.
        checked = not known or (options.validate_args and batch.preds.is_cpu)
        try:
            batch = check_batch(options, batch) if checked else batch
        except NaNPredictionsError:  # It is recorded, so that every rank learns of it at the end.
            kept = [x.packed().merge([], [batch_extremes(options, batch)]) for x in kept]
        else:
            plain = batch
            if batch.weight is not None and not robust:  # The report counts weights of 0 too.
                plain = batch._replace(weight=None, kept=None)
                plain = check_batch(options, plain) if checked else plain
            kept = [x.receive(batch if x.store.fits_weights else plain) for x in kept]
        if not batch.preds.is_cpu:
            kept = [x._replace(options=replace(options, validate_args=False)) for x in kept]
        self._samples[step.from_logits, step.shifted] = kept

    def warn(self) -> None:
        """Warn of doubtful labels, and of padding that could not be removed."""
        self.checks.warn()
        if self.padding and self._returned and self._fetched > self.padding.batch:
            padding.warn_kept(
                "the steps that take dataloader_iter did not return one row for each sample"
            )

    def pop_samples(self) -> list[Samples[Any]]:
        """Return the merged samples of each store, and stop holding them."""
        merged = self.empty
        while self._samples:
            parts = [samples.packed() for samples in self._samples.popitem()[1]]
            merged = [
                a.merge(b.data, b.unchecked).with_rows_of(b.entries_per_row)
                for a, b in zip(merged, parts, strict=True)
            ]
        return merged

    def _real_rows(self, step: StepData) -> int | None:
        """Count the step's rows before the padding, or return None if none are to be removed."""
        if self.padding is None:
            return None
        last, real, size, total = self.padding
        rows, labels = rows_of(step.preds), rows_of(step.target)
        self._returned += rows
        if self._one_a_step and self.batches == last + 1:
            self.padding = None
            if real == 0 or rows == labels == size:
                return real
            padding.warn_kept(
                f"the step returned {rows} rows for a batch of {size} samples "
                "(keep the samples as the first dimension)"
            )
        elif self._fetched > last and self._returned == total and rows == labels >= size:
            self.padding = None
            return rows - (size - real)
        return None


def open_loaders(trainer: Trainer, stage: str, empty: list[Samples[Any]]) -> list[LoaderSamples]:
    """Return an empty `LoaderSamples` for each `dataloader_idx`, as many on every rank."""

    def opened(located: Padding | None) -> LoaderSamples:
        checks = LabelChecks(
            trainer.lightning_module, stage, empty[0].options, STEPS[stage], EXTRACT
        )
        return LoaderSamples(empty, located, checks)

    if done := workarounds.batches_done(trainer, stage):
        warn(
            f"This {stage} epoch was resumed after {done} batches, so its calibration figures "
            "cover only the rest. Resume from a checkpoint made at an epoch's end to cover all."
        )
    loaders, mode = workarounds.loaders(trainer, stage)
    for loader in loaders if stage != "train" else ():
        padding.warn_if_resampled(loader, f"The {stage} loader")
    if len(loaders) == 1 or mode == "sequential":
        return [opened(padding.locate(loader)) for loader in loaders]
    if mode == "max_size_cycle" and len({loader_length(loader) for loader in loaders}) > 1:
        warn_once(
            "cycled loaders",
            "max_size_cycle repeats the samples of the shorter loaders, and repeated samples "
            "inflate rankECE and shrink p-values. Use a CombinedLoader with mode='max_size', and "
            "let the step or extract return None where the measured loader gave None.",
        )
    if any(map(padding.is_padded, loaders)):
        padding.warn_kept("several loaders make up each batch")
    return [opened(None)]


class EpochCollector:
    def __init__(
        self,
        reader: StepReader,
        names: Names,
        parts: Sequence[Part],
        robust: bool,
        process_group: Any,
    ) -> None:
        self._reader, self._names, self._parts = reader, names, parts
        self._robust, self._process_group = robust, process_group
        self._loaders: dict[str, list[LoaderSamples]] = {}
        self._mixing: MixingCheck | None = None
        self._warned = Warned()  # The warnings about the batches go through it.
        self.capture = OutputCapture(reader)

    def forget(self, stage: str) -> None:
        self._loaders.pop(stage, None)

    def start_epoch(self, trainer: Trainer, stage: str) -> None:
        if stage in self._names.stages:
            stores = dict.fromkeys(store for part in self._parts for store in part.stores(stage))
            device = trainer.strategy.root_device
            empty = [Samples(self._reader.options, store, device) for store in stores]
            self._warned.settled.clear()  # These batches may come from another source.
            with self._warned.active():
                self._loaders[stage] = open_loaders(trainer, stage, empty)
            # A scaler gets logits, which do not show whether the inputs were mixed.
            if stage == "train" and self._reader.named_by == "output_of":
                self._mixing = MixingCheck()

    def start_batch(self, trainer: Trainer, stage: str, batch: Any) -> None:
        if stage not in self._names.stages:
            return
        if stage not in self._loaders:  # A resumed epoch has no on_train_epoch_start.
            self.start_epoch(trainer, stage)
        if self._reader.output_of is not None:
            mixing = self._mixing if stage == "train" else None
            self.capture.attach(trainer.lightning_module, with_inputs=mixing is not None)
            if mixing is not None:
                mixing.start_batch(batch)

    def end_batch(self, trainer: Trainer, stage: str, outputs: Any, batch: Any, index: int) -> None:
        if stage not in self._names.stages:
            return
        loaders, captured = self._loaders[stage], self.capture.detach()
        loader = loaders[index if len(loaders) > 1 else 0]
        # Under automatic optimisation, returning nothing is how a step skips its batch.
        optimising = stage == "train" and trainer.lightning_module.automatic_optimization
        skipped = optimising and is_nothing(outputs)
        step = None if skipped else self._reader.read(stage, outputs, captured.calls, batch)
        loader.count_step(step is None, workarounds.batches_fetched(trainer, stage))
        if step is None:
            return
        if stage == "train" and self._mixing is not None:
            self._mixing.end_batch(captured.inputs)
        with self._warned.active():
            self._add(loader, step, outputs, batch)

    def end_epoch(self, trainer: Trainer, stage: str) -> Iterator[Epoch]:
        """Yield the epoch of each loader that gave predictions, except in the sanity check."""
        self.capture.detach()  # on_train_batch_start can end an epoch before its step
        loaders = self._loaders.pop(stage, [])
        if not loaders:
            return
        ranks = _ranks_of(trainer, self._process_group)
        counts = ranks.total([[loader.batches, loader.skipped] for loader in loaders])
        unread = [0 < batches == skipped for batches, skipped in counts]
        may_skip = stage == "train" and trainer.lightning_module.automatic_optimization
        if all(unread) and not may_skip:
            raise ValueError(self._reader.no_predictions(stage))
        with self._warned.active():
            self._warn(stage, loaders, 0 if may_skip else sum(skipped for _, skipped in counts))
        several = len(loaders) > 1
        for index, loader in enumerate([] if trainer.sanity_checking else loaders):
            if not (several and unread[index]):
                with self._warned.active():
                    samples = {x.store: ranks.combined(x) for x in loader.pop_samples()}
                yield Epoch(trainer, stage, index if several else None, samples, self._names)

    def _add(self, loader: LoaderSamples, step: StepData, outputs: Any, batch: Any) -> None:
        step = step._replace(preds=gathered(step.preds), target=gathered(step.target))
        given = find_units(outputs, batch)
        for part in self._parts:
            step = part.complete(step, outputs, batch)
        fitted = any(samples.store.fits_weights for samples in loader.empty)
        used = {k: x for k, x in given.items() if self._robust or (fitted and k == "sample_weight")}
        loader.add(step._replace(**used), batch, self._robust)
        if given and not self._robust:
            fit = " Only the temperature's fit uses the weights." if used else ""
            warn_once(
                "units",
                f"The batch comes with {' and '.join(given)}, but {ONLY_INDEPENDENT} "
                f"{where_taken(*given)}{fit}",
            )

    def _warn(self, stage: str, loaders: list[LoaderSamples], skipped: int) -> None:
        """Warn of skipped batches, and of what the checks found over the whole epoch."""
        if self._reader.output_of is not None and skipped:
            warn_once(
                f"skipped in {stage}",
                f"{self._reader.source} never ran for {skipped} batches of {STEPS[stage]}, "
                "which are left out.",
            )
        for loader in loaders:
            loader.warn()
        if stage == "train" and self._mixing is not None:
            self._mixing.warn(self._reader.source)


def gathered(values: Any) -> Any:
    """Turn a DTensor into a plain tensor of this rank's samples. All its ranks must call this."""
    if not hasattr(values, "full_tensor"):
        return values
    from torch.distributed.tensor import Replicate  # It is slow to load, and may be absent.

    names = values.device_mesh.mesh_dim_names or [None] * values.device_mesh.ndim
    placements = [
        placement if name == "data_parallel" and placement.is_shard(0) else Replicate()
        for name, placement in zip(names, values.placements, strict=True)
    ]
    with torch.no_grad():
        return values.redistribute(placements=placements).to_local()


def _ranks_of(trainer: Trainer, group: Any) -> Ranks:
    """Return the ranks of `group`, or of ModelParallelStrategy's data-parallel one, or else all."""
    if trainer.world_size > 1 and not is_initialized():
        raise RuntimeError("CalibrationCallback needs torch.distributed to combine several ranks.")
    mesh: Any = getattr(trainer.strategy, "device_mesh", None)
    if group is None and "data_parallel" in (getattr(mesh, "mesh_dim_names", None) or ()):
        group = mesh["data_parallel"].get_group()
    return Ranks.of(group, trainer.world_size > 1, trainer.strategy.root_device)
