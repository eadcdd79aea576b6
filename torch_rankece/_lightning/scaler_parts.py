"""The callback's parts that fit a temperature, log it, and look after a `TemperatureScaler`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor
from torch.nn import Module

from .._inputs.options import Options
from .._inputs.values import NaNPredictionsError
from .._scaler.checksum import Checksum
from .._scaler.fit_temperature import (
    LOSS_KEYS,
    PAIR_KEYS,
    ScalerFitMeasure,
    classes_of,
    note_classes,
)
from .._scaler.scaler import SHIP_WITH_CALIBRATE, TemperatureScaler, holds_fit, is_fit
from .._state.store import Store
from .._steps.outputs import StepData
from .._steps.running import unwrapped
from .._summary.advice import ScalerState
from .._warnings import Warned, warn_once
from . import workarounds
from .parts import Epoch, Part
from .reading.capture import OutputCapture
from .reading.reader import STEPS, StepReader
from .workarounds import Trainer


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
        found = unwrapped(model.get_submodule(name))
    except AttributeError:
        return None
    return found if isinstance(found, TemperatureScaler) else None


def temperature_keys(options: Options, class_shifts: bool) -> tuple[str, ...]:
    """Return the fit's keys. Those with a value for each label or class need `average=None`."""
    if options.task == "multilabel" and options.average is not None:
        return LOSS_KEYS
    if class_shifts and options.average is not None:
        return "temperature", *LOSS_KEYS
    return *PAIR_KEYS, *LOSS_KEYS


class TemperaturePart(Part):
    def __init__(
        self, options: Options, class_shifts: bool, logged: bool, scaler: ScalerPart | None
    ) -> None:
        self._measure = ScalerFitMeasure(class_shifts)
        self._store = self._measure.store(options)
        self._options, self._logged, self._scaler = options, logged, scaler

    def stores(self, stage: str) -> list[Store]:
        return [self._store] if self._logged or stage == "val" else []

    def finish(self, epoch: Epoch) -> None:
        if (samples := epoch.samples.get(self._store)) is None:
            return
        try:
            fit = self._measure.value(samples)
        except NaNPredictionsError:
            fit = epoch.nan(PAIR_KEYS, samples, self._options.num_labels)
            fit |= epoch.nan(LOSS_KEYS, samples)
            if self._measure.class_shifts:
                fit |= epoch.nan(["shift"], samples, self._options.num_classes)
        epoch.log(
            {key: fit[key] for key in temperature_keys(self._options, self._measure.class_shifts)}
        )
        first_validation_loader = epoch.stage == "val" and not epoch.loader
        if self._scaler and first_validation_loader and fit["log_loss"].isfinite():
            self._scaler.set(epoch.trainer, fit)


_VALIDATE_AGAIN = (
    "Call trainer.validate on those weights to fit their own temperature. A scaler inside the "
    f"model is then kept by trainer.save_checkpoint. {SHIP_WITH_CALIBRATE}"
)


class _LoggedFit(NamedTuple):
    weights: Checksum
    buffers: dict[str, Tensor]

    def is_in(self, state: Mapping[str, Any], prefix: str = "") -> bool:
        held = ((state.get(prefix + key), own) for key, own in self.buffers.items())
        return all(x is not None and torch.equal(x.cpu().float(), own) for x, own in held)


class FitLog:
    """Every fit that a callback has made, each with the checksum of the weights it was made for."""

    def __init__(self) -> None:
        self._fits: list[_LoggedFit] = []
        self._untrained: Checksum | None = None  # This run began with these weights.
        self._earlier = 0  # So many of the fits come from earlier runs.
        self._warned = Warned()

    def add(self, weights: Checksum, scaler: TemperatureScaler, fit: dict[str, Tensor]) -> None:
        scaler.set(fit)
        buffers = {
            key: scaler.get_buffer(key).to("cpu", torch.float32, copy=True) for key in PAIR_KEYS
        }
        note_classes(buffers, classes_of(fit))
        self._fits.append(_LoggedFit(weights.read(), buffers))
        self.restore(weights, scaler)

    def restore(self, weights: Checksum, scaler: TemperatureScaler) -> bool:
        """Give the scaler the fit of these weights, if they have one."""
        if (fit := self._fit_of(weights)) is not None:
            scaler.set(fit.buffers)
            workarounds.note_weights(scaler, fit.weights)
        return fit is not None

    def start_training(self, model: Module) -> None:
        self._untrained, self._earlier = Checksum.of(model).read(), len(self._fits)
        self._warned.reset()

    def end_training(self, model: Module, scaler: TemperatureScaler, source: str) -> None:
        weights, untrained, self._untrained = Checksum.of(model), self._untrained, None
        if untrained is None or self.restore(weights, scaler) or untrained.matches(weights):
            return  # Lightning's tuners end with the weights that they began with.
        cause = f"No validation fitted {source} during this run."
        if len(self._fits) > self._earlier:
            cause = (
                "The run ends with other weights than were last validated, as after further steps "
                f"or with averaged weights, so the fit of {source} is not theirs."
            )
        self._warned.once("end", f"{cause} {_VALIDATE_AGAIN}")

    def check_model(self, model: Module, scaler: TemperatureScaler, source: str) -> None:
        if self._is_misplaced(Checksum.of(model), scaler.state_dict()):
            self._warned.once(
                "model",
                f"The fit of {source} was made for other weights than the model has now. "
                f"{_VALIDATE_AGAIN}",
            )

    def check_checkpoint(
        self, state: dict[str, Any], prefix: str, scaler: TemperatureScaler, training: bool
    ) -> None:
        """Put the fit of the checkpoint's weights into it, or warn that they have none."""
        known = self._fits[-1].weights if self._fits else self._untrained
        if known is None or any(type(state.get(prefix + key)) is not Tensor for key in PAIR_KEYS):
            return
        weights = known.same_in(state)
        fit = self._fit_of(weights)
        # Outside training, the scaler holds what the user chose.
        if fit is not None and (training or fit.is_in(scaler.state_dict())):
            for key, value in fit.buffers.items():
                state[prefix + key] = value.to(state[prefix + key], copy=True)
            return
        trained = training and self._untrained is not None and not self._untrained.matches(weights)
        if trained or (not training and self._is_misplaced(weights, state, prefix)):
            self._warned.once(
                "checkpoint",
                "This checkpoint has other weights than were last validated, so its scaler does "
                "not calibrate it. That is so of one saved every n steps, or if a callback swaps "
                f"the weights for validation. {_VALIDATE_AGAIN}",
            )

    def _fit_of(self, weights: Checksum) -> _LoggedFit | None:
        return next((fit for fit in reversed(self._fits) if fit.weights.matches(weights)), None)

    def _is_misplaced(self, weights: Checksum, state: Mapping[str, Any], prefix: str = "") -> bool:
        """Return whether the state holds a fit that this callback made for other weights."""
        held = [x for x in self._fits if x.is_in(state, prefix) and is_fit(**x.buffers)]
        return bool(held) and not any(fit.weights.matches(weights) for fit in held)
