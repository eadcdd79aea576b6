"""The part of the callback that hands each fit to a `TemperatureScaler`."""

from typing import Any

from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor
from torch.nn import Module

from ..._inputs.options.shared import Options
from ..._scaler import TemperatureScaler
from ..._scaler.checksum import Checksum
from ..._scaler.scaler import SHIP_WITH_CALIBRATE, holds_fit
from ..._summary.advice import ScalerState
from .. import workarounds
from ..types import Trainer
from .base import Part
from .fits import FitLog


class ScalerPart(Part):
    """Keep a scaler outside the model fitted. `InnerScalerPart` extends this to one inside."""

    source = "the scaler"
    _keep = f"Nothing applies it. {SHIP_WITH_CALIBRATE}"

    def __init__(self, given: Any, options: Options, shifts: bool) -> None:
        self._given, self._options, self._shifts = given, options, shifts
        self._fits = FitLog()
        self._validated: Checksum | None = None  # These weights are being validated.

    def scaler(self, model: Module) -> TemperatureScaler:
        return self._checked(self._given)

    def before_step(self, trainer: Trainer, stage: str) -> None:
        # Only now have all callbacks that swap weights for the validation done so.
        if stage == "val" and self._validated is None:
            self._validated = Checksum.of(trainer.lightning_module)

    def start(self, trainer: Trainer, stage: str) -> None:
        self.scaler(trainer.lightning_module)
        self._validated = None
        if stage == "train":
            self._fits.start_training(trainer.lightning_module)

    def set(self, trainer: Trainer, fit: dict[str, Tensor]) -> None:
        model = trainer.lightning_module
        self._fits.add(self._validated or Checksum.of(model), self.scaler(model), fit)
        if workarounds.is_worker(trainer) and not self._comes_back(trainer):
            workarounds.warn_in_main_process(
                trainer,
                f"The fit of {self.source} was made in a worker process, from which Lightning "
                "does not bring it back. Call validate with a Trainer that has devices=1.",
            )
        elif trainer.state.fn == "validate":
            rank_zero_info(
                f"CalibrationCallback fitted {self.source} on this validation data. {self._keep}"
            )

    def teardown(self, trainer: Trainer) -> None:
        if trainer.state.fn == "fit":
            model = trainer.lightning_module
            self._fits.end_training(model, self.scaler(model), self.source)

    def state(self, trainer: Trainer, stage: str) -> ScalerState:
        """Return what the summary of that stage needs to know of the scaler."""
        return "outside" if holds_fit(self.scaler(trainer.lightning_module)) else "empty"

    def _comes_back(self, trainer: Trainer) -> bool:
        return False

    def _checked(self, scaler: TemperatureScaler) -> TemperatureScaler:
        options = self._options
        classes = 2 if options.task == "binary" else options.num_classes
        if (scaler.num_labels or 1) != (options.num_labels or 1):
            found, wanted = f"num_labels={scaler.num_labels}", f"num_labels={options.num_labels}"
        elif scaler.num_classes != classes and (self._shifts or scaler.num_classes):
            found, wanted = f"num_classes={scaler.num_classes}", f"num_classes={classes}"
        else:
            return scaler
        need = "class_shifts=True needs" if self._shifts else "the callback has"
        wanted = f"num_classes={classes}" if self._shifts else wanted
        raise ValueError(
            f"The TemperatureScaler has {found}, but {need} {wanted}. Create "
            f"it as TemperatureScaler({wanted})."
        )
