"""The interface between the callback's hooks and the things that it does with an epoch."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._state.samples import Samples
from ..._state.stores.base import Store
from ..._warnings import warn_once
from .. import workarounds
from ..logging.figures import log_figure
from ..logging.names import Names, Scalar
from ..reading.outputs import StepData
from ..types import Trainer


@dataclass
class Epoch:
    """One loader's finished epoch."""

    trainer: Trainer
    stage: str
    loader: int | None  # None if there is only one
    samples: dict[Store, Samples[Any]]  # These hold the samples of all ranks.
    names: Names

    def name(self, key: str) -> str:
        return self.names.name(self.stage, key, self.loader)

    def log(self, values: dict[str, Tensor]) -> None:
        """Log those values whose keys the user chose. A vector has a value for each class."""
        self._log(self.names.scalars(values))

    def log_groups(self, columns: dict[str, Tensor]) -> None:
        """Log those columns whose keys the user chose. A column has a value for each group."""
        self._log(self.names.group_scalars(columns))

    def log_figure(self, key: str, figure: Any) -> None:
        log_figure(self.trainer, self.stage, self.name(key), figure)

    def nan(
        self, keys: Iterable[str], samples: Samples[Any], size: int | None = None
    ) -> dict[str, Tensor]:
        """Return NaN for each key, and warn once that the epoch's predictions hold NaN."""
        name = self.name(self.names.keys[0])
        warn_once(f"NaN in {name}", f"The predictions hold NaN, so {name} is NaN.")
        shape = () if size is None else (size,)
        nan = torch.full(shape, torch.nan, dtype=torch.float64, device=samples.compute_device)
        return dict.fromkeys(keys, samples.to_result_device(nan))

    def _log(self, scalars: Iterable[Scalar]) -> None:
        for key, value, prog_bar in scalars:
            workarounds.log_as_it_is(self.trainer.lightning_module, self.name(key), value, prog_bar)


class Part:
    """One job of the callback. Every rank calls each method, and a part overrides what it needs."""

    def start(self, trainer: Trainer, stage: str) -> None:
        """Prepare for training, or for a validation, a test or a prediction."""

    def stores(self, stage: str) -> list[Store]:
        """Return the stores that this part needs in a stage. Parts share equal stores."""
        return []

    def before_step(self, trainer: Trainer, stage: str) -> None:
        """Act before each step of any stage, including "predict"."""

    def after_step(self, trainer: Trainer, stage: str) -> None:
        """Act after each step of any stage, including "predict"."""

    def complete(self, step: StepData, outputs: Any, batch: Any) -> StepData:
        """Return the step with whatever else this part needs from its outputs or its batch."""
        return step

    def finish(self, epoch: Epoch) -> None:
        """Act on one loader's finished epoch. The sanity check does not call this."""

    def after_validation(self, trainer: Trainer) -> None:
        """Act after every callback has seen the epoch's end, and before a checkpoint is saved."""

    def teardown(self, trainer: Trainer) -> None:
        """Finish a run that raised nothing."""

    def abort(self) -> None:
        """Clean up after an exception."""
