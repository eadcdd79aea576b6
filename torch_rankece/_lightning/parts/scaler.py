"""The part of the callback that looks after the model's `TemperatureScaler`."""

from collections.abc import Iterator
from typing import Any

from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor
from torch.nn import Module
from torch.optim.swa_utils import AveragedModel

from ..._inputs.options.shared import Options
from ..._scaler import TemperatureScaler
from ..._warnings import warn, warn_once
from .. import workarounds
from ..reading.outputs import STEPS, StepData
from ..types import Trainer
from .base import Epoch, Part

_VALIDATE_AGAIN = (
    "Call trainer.validate on those weights, and then trainer.save_checkpoint, to fit and keep "
    "their own temperature."
)


class ScalerPart(Part):
    def __init__(self, name: str, options: Options, gives_predictions: bool) -> None:
        if not isinstance(name, str):
            raise ValueError(
                "scaler must be the name of the model's TemperatureScaler, such as 'scaler'; got a "
                f"{type(name).__name__}."
            )
        self._name, self._options, self._gives_predictions = name, options, gives_predictions
        self._in_step: TemperatureScaler | None = None
        self._labels_dim = options.class_dim or 1
        self._called: dict[str, bool] = {}  # in any step so far, by stage
        self._averaged_at_fit: list[int] | None = None

    def setup(self, trainer: Trainer) -> None:
        self._called, self._averaged_at_fit = {}, None

    def before_step(self, trainer: Trainer, stage: str) -> None:
        scaler = self._in_step = self._find(trainer.lightning_module)
        scaler._paused, scaler._called = stage in ("train", "val"), False

    def after_step(self, trainer: Trainer, stage: str) -> None:
        scaler = self._find(trainer.lightning_module)
        self._called[stage] = self._called.get(stage, False) or scaler._called
        if scaler.training and not scaler._paused:
            warn_once(
                f"training mode in {stage}",
                f"scaler={self._name!r} is in training mode during {_step(stage)}, so it scales "
                "nothing. After switching the model to training mode, call "
                f"self.{self._name}.eval().",
            )
        scaler._paused = False

    def complete(self, step: StepData, outputs: Any, batch: Any) -> StepData:
        tensors = isinstance(step.preds, Tensor) and isinstance(step.target, Tensor)
        if self._in_step is not None and self._gives_predictions and tensors:
            self._check_layout(self._in_step, step.preds, step.target)
        return step

    def finish(self, epoch: Epoch) -> None:
        self._warn_if_never_called(epoch.stage)

    def teardown(self, trainer: Trainer) -> None:
        self.abort()
        self._warn_if_never_called("predict")
        if trainer.state.fn != "fit":
            return
        kinds = {kind.__name__ for x in workarounds.callbacks(trainer) for kind in type(x).__mro__}
        if self._averaged_at_fit is None:
            warn(f"No validation fitted scaler={self._name!r} during this run. {_VALIDATE_AGAIN}")
        elif "StochasticWeightAveraging" in kinds or self._averaged_at_fit != _updates(trainer):
            warn(
                "The averaged weights are not those that were last validated, so "
                f"scaler={self._name!r} was fitted to others. {_VALIDATE_AGAIN}"
            )

    def abort(self) -> None:
        if self._in_step is not None:
            self._in_step._paused = False
        self._in_step = None

    def set(self, trainer: Trainer, fit: dict[str, Tensor]) -> None:
        # WeightAveraging swaps buffers with its copy of the model, before or after this hook, and
        # saves that copy. With the fit in both, neither the order nor the averaging matters.
        for model in trainer.lightning_module, *(x.module for x in _averages(trainer)):
            self._find(model).set(fit)
        self._averaged_at_fit = _updates(trainer)
        if trainer.state.fn == "validate":
            rank_zero_info(
                f"CalibrationCallback fitted scaler={self._name!r} on this validation data. "
                "Call trainer.save_checkpoint(path) to keep the calibrated model."
            )

    def _find(self, model: Module) -> TemperatureScaler:
        try:
            found: Any = model.get_submodule(self._name)
        except AttributeError:
            found = None
        found = getattr(found, "_orig_mod", found)  # what torch.compile wrapped
        if not isinstance(found, TemperatureScaler):
            names = [k for k, x in model.named_modules() if isinstance(x, TemperatureScaler)]
            advice = (
                f"Pass scaler={names[0]!r}."
                if names
                else f"Add self.{self._name} = TemperatureScaler(), and pass the logits through it."
            )
            raise ValueError(
                f"scaler={self._name!r} names no TemperatureScaler of {type(model).__name__}. "
                f"{advice}"
            )
        if (found.num_labels or 1) != (self._options.num_labels or 1):
            raise ValueError(
                f"scaler={self._name!r} has num_labels={found.num_labels}, but the callback has "
                f"{self._options.num_labels}. Create it as "
                f"TemperatureScaler(num_labels={self._options.num_labels})."
            )
        return found

    def _check_layout(self, scaler: TemperatureScaler, logits: Tensor, target: Tensor) -> None:
        """The scaler must find the labels, or the two binary columns, where the callback does."""
        if self._options.task == "multiclass" or logits.ndim < 2 or not logits.numel():
            return
        dim, scaler_dim = ((x.class_dim or 1) % logits.ndim for x in (self._options, scaler))
        one_hot = logits.shape == target.shape  # which the callback reads as separate logits
        columns = self._options.task == "binary" and not one_hot and logits.numel() > target.numel()
        if columns or self._options.columns > 1:
            fits = dim == scaler_dim and not (columns and scaler.num_labels)
            wanted = f"num_labels={self._options.num_labels}, class_dim={self._labels_dim}"
        else:
            fits = scaler.num_labels is not None or logits.shape[scaler_dim] != 2
            wanted = "num_labels=1"
        if not fits:
            raise ValueError(
                f"scaler={self._name!r} would read logits of the shape {tuple(logits.shape)} in "
                f"another way than the callback does. Create it as TemperatureScaler({wanted})."
            )

    def _warn_if_never_called(self, stage: str) -> None:
        if stage != "train" and self._called.get(stage) is False:
            warn_once(
                f"never called in {stage}",
                f"{_step(stage)} never called scaler={self._name!r}, so it scales nothing there. "
                f"Pass the logits through it, as in `return self.{self._name}(logits)`.",
            )


def _step(stage: str) -> str:
    return STEPS.get(stage, "predict_step")


def _averages(trainer: Trainer) -> Iterator[AveragedModel]:
    """The averaged copies of the model that callbacks hold."""
    held = (x for callback in workarounds.callbacks(trainer) for x in vars(callback).values())
    kind = type(trainer.lightning_module)
    return (x for x in held if isinstance(x, AveragedModel) and isinstance(x.module, kind))


def _updates(trainer: Trainer) -> list[int]:
    return [int(average.n_averaged) for average in _averages(trainer)]
