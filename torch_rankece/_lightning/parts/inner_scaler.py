"""The part of the callback that looks after a `TemperatureScaler` inside the model."""

from typing import Any

from torch import Tensor
from torch.nn import Module

from ..._inputs.options.shared import Options
from ..._scaler import TemperatureScaler
from ..._summary.advice import ScalerState
from ..._warnings import warn_once
from .. import workarounds
from ..reading.capture import OutputCapture
from ..reading.outputs import STEPS, StepData, StepReader
from ..types import Trainer
from .base import Epoch
from .scaler import ScalerPart


class InnerScalerPart(ScalerPart):
    """Pause the model's scaler in training and validation, and check its use in other stages."""

    _keep = "Call trainer.save_checkpoint(path) to keep the calibrated model."

    def __init__(self, name: str, options: Options, shifts: bool, gives_predictions: bool) -> None:
        super().__init__(name, options, shifts)
        self.source, self._gives_predictions = f"scaler={name!r}", gives_predictions
        self._in_step: TemperatureScaler | None = None
        self._calls = OutputCapture(StepReader(options, None, name, "scaler"), keep=False)
        self._called: dict[str, bool] = {}  # It says whether a stage has called the scaler yet.

    def scaler(self, model: Module) -> TemperatureScaler:
        if (found := find_scaler(model, self._given)) is not None:
            return self._checked(found)
        names = [k for k, x in model.named_modules() if isinstance(x, TemperatureScaler)]
        advice = f"Add self.{self._given} = TemperatureScaler(), and pass the logits through it."
        raise ValueError(
            f"{self.source} names no TemperatureScaler of {type(model).__name__}. "
            f"{f'Pass scaler={names[0]!r}.' if names else advice}"
        )

    def start(self, trainer: Trainer, stage: str) -> None:
        super().start(trainer, stage)
        self._called.pop(stage, None)
        workarounds.before_saving(trainer, self._check_checkpoint)

    def before_step(self, trainer: Trainer, stage: str) -> None:
        super().before_step(trainer, stage)
        model = trainer.lightning_module
        scaler = self._in_step = self.scaler(model)
        workarounds.pause(scaler, stage in ("train", "val"))
        if stage in ("test", "predict") and stage not in self._called:
            self._fits.check_model(model, scaler, self.source)
        # Where its output is the predictions, the reader sees for itself whether it ran.
        if stage == "predict" or (stage != "train" and not self._gives_predictions):
            self._calls.attach(model, with_inputs=False)
        else:
            self._called[stage] = True

    def after_step(self, trainer: Trainer, stage: str) -> None:
        self._called[stage] = bool(self._calls.detach().calls) or self._called.get(stage, False)
        if self._in_step is not None:
            workarounds.pause(self._in_step, False)
            if self._in_step.training and stage in ("test", "predict"):
                warn_once(
                    f"training mode in {stage}",
                    f"{self.source} is in training mode during {STEPS[stage]}, so it scales "
                    "nothing. After switching the model to training mode, call "
                    f"self.{self._given}.eval().",
                )

    def complete(self, step: StepData, outputs: Any, batch: Any) -> StepData:
        tensors = isinstance(step.preds, Tensor) and isinstance(step.target, Tensor)
        if self._in_step is not None and self._gives_predictions and tensors:
            self._check_layout(self._in_step, step.preds, step.target)
        return step

    def finish(self, epoch: Epoch) -> None:
        self._warn_if_never_called(epoch.stage)

    def after_validation(self, trainer: Trainer) -> None:
        """Give the scaler its fit again, since another callback may have swapped the buffers."""
        if self._validated is not None and not trainer.sanity_checking:
            self._fits.restore(self._validated, self.scaler(trainer.lightning_module))

    def teardown(self, trainer: Trainer) -> None:
        self.abort()
        if trainer.state.fn == "predict":
            self._warn_if_never_called("predict")
        super().teardown(trainer)

    def abort(self) -> None:
        self._calls.detach()
        if self._in_step is not None:
            workarounds.pause(self._in_step, False)
        self._in_step = None

    def state(self, trainer: Trainer, stage: str) -> ScalerState:
        if super().state(trainer, stage) == "empty":
            return "empty"
        return "before" if stage == "val" else "after" if self._gives_predictions else "unknown"

    def _comes_back(self, trainer: Trainer) -> bool:
        return bool(trainer.state.fn == "fit")

    def _check_checkpoint(self, trainer: Trainer, state_dict: dict[str, Any]) -> None:
        model = trainer.lightning_module
        if (scaler := find_scaler(model, self._given)) is not None:
            name = next(name for name, x in model.named_modules() if x is scaler)
            training = trainer.state.fn == "fit" and trainer.state.status == "running"
            self._fits.check_checkpoint(state_dict, f"{name}.", scaler, training)

    def _check_layout(self, scaler: TemperatureScaler, logits: Tensor, target: Tensor) -> None:
        """Raise unless the scaler finds the classes, labels or columns where the callback does."""
        options, class_dim = self._options, self._options.class_dim or 1
        if logits.ndim < 2 or not logits.numel():
            return
        same_dim = class_dim % logits.ndim == (scaler.class_dim or 1) % logits.ndim
        one_hot = logits.shape == target.shape  # The callback reads these as separate logits.
        columns = options.task == "binary" and not one_hot and logits.numel() > target.numel()
        if options.task == "multiclass":
            fits = same_dim or scaler.num_classes is None
            wanted = f"num_classes={options.num_classes}, class_dim={class_dim}"
        elif columns or options.columns > 1:
            fits = same_dim and not (columns and scaler.num_labels)
            wanted = f"num_labels={options.num_labels}, class_dim={class_dim}"
        else:
            fits = scaler.num_labels is not None or logits.shape[scaler.class_dim or 1] != 2
            wanted = "num_labels=1"
        if not fits:
            raise ValueError(
                f"{self.source} would read logits of the shape {tuple(logits.shape)} in another "
                f"way than the callback does. Create it as TemperatureScaler({wanted})."
            )

    def _warn_if_never_called(self, stage: str) -> None:
        if self._called.get(stage) is False:
            warn_once(
                f"never called in {stage}",
                f"{STEPS[stage]} never called {self.source}, so it scales nothing there. Pass the "
                f"logits through it, as in `return self.{self._given}(logits)`.",
            )


def find_scaler(model: Module, name: str) -> TemperatureScaler | None:
    try:
        found = workarounds.uncompiled(model.get_submodule(name))
    except AttributeError:
        return None
    return found if isinstance(found, TemperatureScaler) else None
