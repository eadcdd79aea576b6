"""Collect the batches of a Trainer's epochs, and combine the ranks at the end of each."""

from collections.abc import Iterator, Sequence
from typing import Any

from .._inputs.units import warn_of_dependence
from .._state.samples import Samples
from .._warnings import warn
from .capture import OutputCapture
from .loaders import LoaderSamples, open_loaders
from .names import Names
from .outputs import STEPS, StepReader, is_nothing, units
from .parts import Epoch, Part
from .ranks import TrainerRanks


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
        self._robust, self._warned, self._process_group = robust, robust, process_group
        self._loaders: dict[str, list[LoaderSamples]] = {}
        self.capture = OutputCapture()

    def forget(self, stage: str) -> None:
        self._loaders.pop(stage, None)

    def start_epoch(self, trainer: Any, stage: str) -> None:
        if stage in self._names.stages:
            stores = dict.fromkeys(store for part in self._parts for store in part.stores(stage))
            device = trainer.strategy.root_device
            empty = [Samples(self._reader.options, store, device) for store in stores]
            self._loaders[stage] = open_loaders(trainer, stage, empty)

    def start_batch(self, trainer: Any, stage: str, batch: Any) -> None:
        if stage not in self._names.stages:
            return
        if stage not in self._loaders:  # a resumed epoch has no on_train_epoch_start
            self.start_epoch(trainer, stage)
        if self._reader.output_of is not None:
            self.capture.attach(trainer.lightning_module, self._reader.output_of)

    def end_batch(self, trainer: Any, stage: str, outputs: Any, batch: Any, index: int) -> None:
        if stage not in self._names.stages:
            return
        loaders, captured = self._loaders[stage], self.capture.detach()
        loader = loaders[index if len(loaders) > 1 else 0]
        # Under automatic optimisation, returning nothing is how a step skips its batch.
        optimising = stage == "train" and trainer.lightning_module.automatic_optimization
        skipped = optimising and is_nothing(outputs)
        step = None if skipped else self._reader.read(stage, outputs, captured, batch)
        if step is None:
            loader.add(None)
            return
        if loader.batches == loader.skipped:
            self._reader.warn_if_unshifted(step, batch)
        given = units(outputs, batch) if self._robust or not self._warned else {}
        for part in self._parts:
            step = part.complete(step, outputs, batch)
        loader.add(step._replace(**given) if self._robust else step)
        if not self._warned and (given or loader.entries_per_row > 1):
            self._warned = True
            warn_of_dependence(loader.entries_per_row, unused=list(given))

    def end_epoch(self, trainer: Any, stage: str) -> Iterator[Epoch]:
        """Each loader that gave predictions. There are none in the sanity check."""
        self.capture.detach()  # on_train_batch_start can end an epoch before its step
        loaders = self._loaders.pop(stage, [])
        if not loaders:
            return
        ranks = TrainerRanks(trainer, self._process_group)
        counts = ranks.total([[loader.batches, loader.skipped] for loader in loaders])
        unread = [0 < batches == skipped for batches, skipped in counts]
        if stage != "train" or not trainer.lightning_module.automatic_optimization:
            if all(unread):
                raise ValueError(self._reader.no_predictions(stage))
            if self._reader.output_of is not None and (skips := sum(n for _, n in counts)):
                warn(
                    f"{self._reader.source} never ran for {skips} batches of {STEPS[stage]}, "
                    "which are left out."
                )
        several = len(loaders) > 1
        for index, loader in enumerate([] if trainer.sanity_checking else loaders):
            if not (several and unread[index]):
                samples = {x.store: ranks.combine(x) for x in loader.pop_samples()}
                yield Epoch(trainer, stage, index if several else None, samples, self._names)
