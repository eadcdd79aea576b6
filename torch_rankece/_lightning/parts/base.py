"""The interface between the callback's hooks and the things that it does with an epoch."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._state.samples import Samples
from ..._state.stores.base import Store
from ..._warnings import warn
from .. import workarounds
from ..logging.names import Names, Scalar
from ..reading.outputs import StepData


@dataclass
class Epoch:
    """One loader's finished epoch."""

    trainer: Any
    stage: str
    loader: int | None  # None if there is only one
    samples: dict[Store, Samples]  # of all ranks
    names: Names
    _warned: bool = False

    def name(self, key: str) -> str:
        return self.names.name(self.stage, key, self.loader)

    def log(self, values: dict[str, Tensor]) -> None:
        """Log those that the user chose. A vector has a value for each class."""
        self._log(self.names.scalars(values))

    def log_groups(self, columns: dict[str, Tensor]) -> None:
        """Likewise, with a value for each group."""
        self._log(self.names.group_scalars(columns))

    def nan(
        self, keys: Iterable[str], samples: Samples, size: int | None = None
    ) -> dict[str, Tensor]:
        """The values of an epoch whose predictions hold NaN, of which it warns once."""
        if not self._warned:
            self._warned = True
            warn(f"The predictions hold NaN, so {self.name(self.names.keys[0])} is NaN.")
        shape = () if size is None else (size,)
        nan = torch.full(shape, torch.nan, dtype=torch.float64, device=samples.compute_device)
        return dict.fromkeys(keys, samples.to_result_device(nan))

    def _log(self, scalars: Iterable[Scalar]) -> None:
        for key, value, prog_bar in scalars:
            workarounds.log_as_it_is(self.trainer.lightning_module, self.name(key), value, prog_bar)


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
