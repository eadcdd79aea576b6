"""The interface between the callback's hooks and the things that it does with an epoch."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._state.samples import Samples
from .._state.store import Store
from . import workarounds
from .names import Names
from .outputs import StepData


@dataclass(frozen=True)
class Epoch:
    """One loader's finished epoch."""

    trainer: Any
    stage: str
    loader: int | None  # None if there is only one
    samples: dict[Store, Samples]  # of all ranks
    names: Names

    def name(self, key: str) -> str:
        return self.names.name(self.stage, key, self.loader)

    def log(self, values: dict[str, Tensor]) -> None:
        """Log those of the values that the user chose."""
        for key, value in self.names.scalars(values):
            module = self.trainer.lightning_module
            workarounds.log_as_it_is(module, self.name(key), value, self.names.prog_bar)


class Part:
    """One job of the callback. Every rank calls each method, and a part overrides what it needs."""

    def setup(self, trainer: Any) -> None:
        """Before `fit`, `validate`, `test` or `predict`."""

    def stores(self, stage: str) -> list[Store]:
        """Where this stage's batches should be kept for it. Parts share equal stores."""
        return []

    def before_step(self, trainer: Any, stage: str) -> None:
        """In any stage, including "predict"."""

    def after_step(self, trainer: Any, stage: str) -> None:
        """Likewise."""

    def complete(self, step: StepData, outputs: Any, batch: Any) -> StepData:
        """Add what else it needs from a step's outputs or batch."""
        return step

    def finish(self, epoch: Epoch) -> None:
        """Not called for the sanity check."""

    def teardown(self, trainer: Any) -> None:
        """After a run that raised nothing."""

    def abort(self) -> None:
        """After an exception."""
