"""The interface between the callback's hooks and the things that it does with an epoch."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._measures.evaluation import Evaluation
from ..._measures.group_report import GroupEvaluation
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
    samples: dict[Store, Samples[Any]]  # of all ranks
    names: Names
    # What the parts have made of them so far. None if the predictions hold NaN.
    report: Evaluation | None = None
    groups: GroupEvaluation | None = None

    def name(self, key: str) -> str:
        return self.names.name(self.stage, key, self.loader)

    def log(self, values: dict[str, Tensor]) -> None:
        """Log those that the user chose. A vector has a value for each class."""
        self._log(self.names.scalars(values))

    def log_groups(self, columns: dict[str, Tensor]) -> None:
        """Likewise, with a value for each group."""
        self._log(self.names.group_scalars(columns))

    def log_figure(self, key: str, figure: Any) -> None:
        log_figure(self.trainer, self.stage, self.name(key), figure)

    def nan(
        self, keys: Iterable[str], samples: Samples[Any], size: int | None = None
    ) -> dict[str, Tensor]:
        """The values of an epoch whose predictions hold NaN, of which it warns once."""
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
        """Before training, and before each validation, test and prediction."""

    def stores(self, stage: str) -> list[Store]:
        """Where this stage's batches should be kept for it. Parts share equal stores."""
        return []

    def before_step(self, trainer: Trainer, stage: str) -> None:
        """In any stage, including "predict"."""

    def after_step(self, trainer: Trainer, stage: str) -> None:
        """Likewise."""

    def complete(self, step: StepData, outputs: Any, batch: Any) -> StepData:
        """Add what else it needs from a step's outputs or batch."""
        return step

    def finish(self, epoch: Epoch) -> None:
        """Not called for the sanity check."""

    def after_validation(self, trainer: Trainer) -> None:
        """When every callback has seen the end of the epoch, and before a checkpoint is saved."""

    def teardown(self, trainer: Trainer) -> None:
        """After a run that raised nothing."""

    def abort(self) -> None:
        """After an exception."""
