"""Collect the batches of a Trainer's epochs, and combine the ranks at the end of each."""

from collections.abc import Iterator, Sequence
from typing import Any

from ..._inputs.batch.units import ONLY_INDEPENDENT
from ..._inputs.options.arguments import where_taken
from ..._state.samples import Samples
from ..._warnings import Warned, warn_once
from .. import workarounds
from ..checks.mixing import MixingCheck
from ..logging.names import Names
from ..parts.base import Epoch, Part
from ..reading.capture import OutputCapture
from ..reading.outputs import STEPS, StepData, StepReader, is_nothing, units
from ..types import Trainer
from .loaders import LoaderSamples, open_loaders
from .ranks import TrainerRanks, gathered


class Collector:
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
        self._warned = Warned()  # This holds the warnings about the batches.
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
        ranks = TrainerRanks(trainer, self._process_group)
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
                    samples = {x.store: ranks.combine(x) for x in loader.pop_samples()}
                yield Epoch(trainer, stage, index if several else None, samples, self._names)

    def _add(self, loader: LoaderSamples, step: StepData, outputs: Any, batch: Any) -> None:
        step = step._replace(preds=gathered(step.preds), target=gathered(step.target))
        given = units(outputs, batch)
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
