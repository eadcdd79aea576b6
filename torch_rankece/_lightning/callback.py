"""The Lightning callback, whose hooks pass each batch and epoch on to its parts."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import lightning.pytorch
import pytorch_lightning
from torch import Tensor
from typing_extensions import Unpack

from .._inputs.options import Options, StateOptions, with_option_docs
from .._scaler.scaler import TemperatureScaler
from .._stats.binned_ece import Bins
from .._warnings import Warned, warn
from .assembly import Settings
from .epoch import EpochCollector
from .logging import Stage
from .reading.reader import Extract
from .scaler_parts import find_scaler
from .workarounds import Model, Trainer


# Each of Lightning's two namespaces accepts only its own Callback.
@with_option_docs
class CalibrationCallback(lightning.pytorch.Callback, pytorch_lightning.Callback):  # type: ignore[misc]
    """Log the calibration report at the end of each epoch.

    A step returns `(preds, target)`, or a mapping or Hugging Face output with `probs`, `logits` or
    `preds`, and `target` or `labels`. A missing target is taken from the batch. The figures cover
    all ranks, without the distributed sampler's padding. The key `logits` implies `from_logits`,
    and an epoch's first batch is checked whatever `validate_args` is.

    The callback changes no weights. To ship a calibrated model, load the chosen checkpoint as a
    model, call `torch_rankece.calibrate` on it, save it, and test what was saved.

    rankECE is from Chatterjee and Barber, *A Ranking Approach for Measuring Calibration*, equation
    (2.1). The multiscale estimate, the adaptive test and the robust report are this package's own
    (docs/methods/statistics.md), as are the groups' figures and the summary
    (docs/methods/groups.md). The fits are those of Guo et al. (2017) and Platt (1999).

    Args:
        n_bins: The bins of `binned_ece`, `ece` and the reliability diagram.
        confidence_level: The level of the intervals.
        robust: Log the keys of `RobustReport`, for pixels, tokens, repeated subjects and weights.
            `cluster` and `sample_weight` are taken from what the step returns, or from the batch.
        stages: The stages to measure, among "train", "val" and "test".
        extract: A function from `(outputs, batch)` to `(preds, target)`, in place of the rules
            above.
        output_of: The name of a submodule, or "" for the module's own `forward`. Its output is then
            the predictions, or the `outputs` of `extract`, so the step may return anything.
        keys: The keys to compute and log; by default all. Each includes its classes and groups.
        name_format: The logged name, from `{stage}` and `{key}`.
        prog_bar: Also show the logged keys in the progress bar: all of them, or those listed.
        figures: Also log a reliability diagram and, unless `robust`, the cumulative residuals.
            With `group_by`, the groups are drawn too. Needs matplotlib.
        temperature: Also log `temperature`, `shift`, `log_loss` and `scaled_log_loss`, as
            `fit_temperature` gives them. A multilabel task has a temperature and a shift for each
            label, and logs them only with `average=None`.
        class_shifts: Also fit a shift for each class of a multiclass task (Alexandari, Kundaje and
            Shrikumar 2020), which can change the top answer. It implies `temperature`, and a scaler
            then needs `num_classes`. The shifts are logged only with `average=None`.
        scaler: A `TemperatureScaler`, which is fitted at the end of each validation. It implies
            `temperature`. One inside the model, which may be given by its name, is used in testing
            and prediction. Unless `output_of` or `extract` is given, its output is the predictions.
            The `val_` keys then describe the raw model, and the `test_` keys the scaled one.
            Nothing applies a scaler that is outside the model.
        group_by: Where each row's group is: a key or attribute of what the step returns or of the
            batch, or a position in a tuple batch. The keys of `group_report` are then logged too.
        group_names: All groups, which `group_by` needs. Where they are strings, the batch may hold
            indices into them.
        class_names: Names to use for the classes in the logged keys, the summary and the diagrams.
        summary: Print `calibration_summary` when `validate`, `test` or `fit` ends.
        process_group: The ranks to combine; by default all that hold different samples.
        **options: The options that `torch_rankece.functional` lists, and `resolution`.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> from lightning.pytorch.callbacks import ModelCheckpoint
        >>> calibration = CalibrationCallback(task="multiclass", num_classes=10, temperature=True)
        >>> best = ModelCheckpoint(monitor="val_scaled_log_loss")
        >>> trainer = Trainer(callbacks=[calibration, best], logger=False)
    """

    def __init__(
        self,
        *,
        n_bins: Bins = 15,
        confidence_level: float = 0.95,
        robust: bool = False,
        stages: Sequence[Stage] = ("val", "test"),
        extract: Extract | None = None,
        output_of: str | None = None,
        keys: Sequence[str] | None = None,
        name_format: str = "{stage}_{key}",
        prog_bar: bool | Sequence[str] = False,
        figures: bool = False,
        temperature: bool = False,
        class_shifts: bool = False,
        scaler: str | TemperatureScaler | None = None,
        group_by: str | int | None = None,
        group_names: Sequence[str | int | bool] | None = None,
        class_names: Sequence[str] | dict[int, str] | None = None,
        summary: bool = False,
        process_group: Any = None,
        **options: Unpack[StateOptions],
    ) -> None:
        super().__init__()
        settings = Settings(
            options=Options.of(type(self).__name__, options, StateOptions, class_shifts is True),
            resolution=options.get("resolution"),
            n_bins=n_bins,
            confidence_level=confidence_level,
            robust=robust,
            extract=extract,
            output_of=output_of,
            figures=figures,
            temperature=temperature,
            class_shifts=class_shifts,
            scaler=scaler,
            group_by=group_by,
            group_names=group_names,
            class_names=class_names,
            summary=summary,
        )
        self._names = settings.names(stages, keys, name_format, prog_bar)
        self._per_class = settings.options.unaveraged
        self._warned = Warned()  # The warnings about the results go through it.
        self._given_scaler, self._process_group = scaler, process_group
        self._scaler = scaler if isinstance(scaler, TemperatureScaler) else None
        self._assemble(settings)

    def _assemble(self, settings: Settings) -> None:
        self._settings, self._parts = settings, settings.parts(self._names)
        reader, group = settings.reader(), self._process_group
        self._collector = EpochCollector(reader, self._names, self._parts, settings.robust, group)

    def _locate_scaler(self, model: Model) -> None:
        """Refer to a scaler inside the model by its name, which a reloaded model has too."""
        if not isinstance(given := self._given_scaler, TemperatureScaler):
            return
        found = next((name for name, x in model.named_modules() if x is given), given)
        before = self._settings.scaler
        reloaded = found is given and isinstance(before, str) and find_scaler(model, before)
        if found != before and not reloaded:
            self._assemble(replace(self._settings, scaler=found))

    @property
    def scaler(self) -> TemperatureScaler | None:
        """The scaler that the callback fits. One given by its name is None until a run starts."""
        return self._scaler

    @property
    def state_key(self) -> str:
        """The key by which Lightning tells several of these callbacks in one Trainer apart."""
        return f"CalibrationCallback{(self._names.pattern, self._names.stages, self._names.keys)}"

    def setup(self, trainer: Trainer, pl_module: Model, stage: str) -> None:
        callbacks = trainer.callbacks  # type: ignore[union-attr]
        for other in callbacks[: callbacks.index(self)]:
            alike = isinstance(other, CalibrationCallback) and other._per_class == self._per_class
            if alike and (names := self._names.shared_with(other._names)):
                warn(
                    f"Two CalibrationCallbacks log {names[0]}, and only the larger value is kept. "
                    "Give one of them another name_format, or other keys."
                )
        self._warned.reset()

    def on_validation_end(self, trainer: Trainer, pl_module: Model) -> None:
        for part in self._parts:
            part.after_validation(trainer)

    def teardown(self, trainer: Trainer, pl_module: Model, stage: str) -> None:
        with self._warned.active():
            for part in self._parts:
                part.teardown(trainer)

    def on_exception(self, trainer: Trainer, pl_module: Model, exception: BaseException) -> None:
        self._collector.capture.detach()
        for part in self._parts:
            part.abort()

    def on_before_backward(self, trainer: Trainer, pl_module: Model, loss: Tensor) -> None:
        self._collector.capture.pause(True)

    def on_after_backward(self, trainer: Trainer, pl_module: Model) -> None:
        self._collector.capture.pause(False)

    # The hooks below do the same in every stage.

    def _start(self, trainer: Trainer, pl_module: Model) -> None:
        self._locate_scaler(pl_module)
        if isinstance(name := self._settings.scaler, str):
            self._scaler = find_scaler(pl_module, name)
        self._collector.forget(_stage(trainer))
        for part in self._parts:
            part.start(trainer, _stage(trainer))

    def _start_epoch(self, trainer: Trainer, pl_module: Model) -> None:
        self._collector.start_epoch(trainer, _stage(trainer))

    def _start_batch(
        self, trainer: Trainer, pl_module: Model, batch: Any = None, *_: Any, **__: Any
    ) -> None:
        for part in self._parts:
            part.before_step(trainer, _stage(trainer))
        self._collector.start_batch(trainer, _stage(trainer), batch)

    def _end_batch(
        self,
        trainer: Trainer,
        pl_module: Model,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        with self._warned.active():
            for part in self._parts:
                part.after_step(trainer, _stage(trainer))
        self._collector.end_batch(trainer, _stage(trainer), outputs, batch, dataloader_idx)

    def _end_epoch(self, trainer: Trainer, pl_module: Model) -> None:
        for epoch in self._collector.end_epoch(trainer, _stage(trainer)):
            with self._warned.active():
                for part in self._parts:
                    part.finish(epoch)

    def on_predict_batch_end(self, trainer: Trainer, pl_module: Model, *_: Any, **__: Any) -> None:
        self._end_batch(trainer, pl_module, None, None, 0)

    on_train_start = on_validation_start = on_test_start = on_predict_start = _start
    on_validation_epoch_start = on_test_epoch_start = _start_epoch
    on_train_batch_start = on_validation_batch_start = on_test_batch_start = _start_batch
    on_train_batch_end = on_validation_batch_end = on_test_batch_end = _end_batch
    on_predict_batch_start = _start_batch
    on_train_epoch_end = on_validation_epoch_end = on_test_epoch_end = _end_epoch


def _stage(trainer: Trainer) -> str:
    if trainer.validating or trainer.sanity_checking:
        return "val"
    return "train" if trainer.training else "test" if trainer.testing else "predict"
