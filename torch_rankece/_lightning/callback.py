"""The callback."""

from collections.abc import Sequence
from typing import Any

import lightning.pytorch
import pytorch_lightning
from torch import Tensor
from typing_extensions import Unpack

from .._inputs.arguments import check_flag
from .._inputs.options import Options, StateOptions
from .._measures.binned_ece import Bins
from .._measures.calibration_report import ReportMeasure
from .._measures.robust_report import RobustMeasure
from .._warnings import warn
from .collector import Collector
from .names import Names, Stage
from .outputs import Extract, StepReader
from .parts import Part
from .report import ReportPart


# Each of Lightning's two namespaces accepts only its own Callback.
class CalibrationCallback(lightning.pytorch.Callback, pytorch_lightning.Callback):  # type: ignore[misc]
    """Log the calibration report at the end of each epoch, as `val_multiscale_ece` and so on.

    A step returns `(preds, target)`, or a mapping or Hugging Face output with `probs`, `logits` or
    `preds`, and `target` or `labels`. A missing target is taken from the batch. The figures cover
    all ranks, without the distributed sampler's padding.

    Args:
        n_bins: The bins of `binned_ece`, `ece` and the reliability diagram.
        confidence_level: Of the intervals.
        robust: Log the keys of `RobustReport`, for pixels, tokens, repeated subjects and weights.
            `cluster` and `sample_weight` are taken from what the step returns, or from the batch.
        stages: Any of "train", "val" and "test".
        extract: Gives `(preds, target)` from `(outputs, batch)`, in place of the rules above.
        output_of: The name of a submodule, or "" for the module's own `forward`. Its output is then
            the predictions, or the `outputs` of `extract`, so the step may return anything.
        keys: The report's keys to log; by default all.
        name_format: The logged name, from `{stage}` and `{key}`.
        prog_bar: Also show the logged keys in the progress bar.
        figures: Also log a reliability diagram and, unless `robust`, the cumulative residuals.
            Needs matplotlib.
        process_group: The ranks to combine; by default all that hold different samples.
        **options: Those that `torch_rankece.functional` lists, and `resolution`. The key `logits`
            implies `from_logits`. An epoch's first batch is checked whatever `validate_args` is.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> from lightning.pytorch.callbacks import EarlyStopping
        >>> calibration = CalibrationCallback(task="multiclass", num_classes=10)
        >>> stopping = EarlyStopping("val_multiscale_ece")
        >>> trainer = Trainer(callbacks=[calibration, stopping], logger=False)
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
        prog_bar: bool = False,
        figures: bool = False,
        process_group: Any = None,
        **options: Unpack[StateOptions],
    ) -> None:
        super().__init__()
        shared = Options.of(type(self).__name__, options, StateOptions)
        check_flag("robust", robust)
        check_flag("figures", figures)
        report = (RobustMeasure if robust else ReportMeasure)(n_bins, confidence_level)
        store = report.store(shared, options.get("resolution"))
        self._names = Names(stages, keys, name_format, report.keys, prog_bar)
        self._per_class = shared.unaveraged
        self._parts: list[Part] = [ReportPart(report, store, figures)]
        reader = StepReader(shared, extract, output_of)
        self._collector = Collector(reader, self._names, self._parts, robust, process_group)

    @property
    def state_key(self) -> str:
        """Tells several of these callbacks in one Trainer apart."""
        return f"CalibrationCallback{self._names}"

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        for other in trainer.callbacks[: trainer.callbacks.index(self)]:
            alike = isinstance(other, CalibrationCallback) and other._per_class == self._per_class
            if alike and (names := self._names.shared_with(other._names)):
                warn(
                    f"Two CalibrationCallbacks log {names[0]}, and only the larger value is kept. "
                    "Give one of them another name_format, or other keys."
                )
        for part in self._parts:
            part.setup(trainer)

    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        for part in self._parts:
            part.teardown(trainer)

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self._collector.capture.detach()
        for part in self._parts:
            part.abort()

    def on_before_backward(self, trainer: Any, pl_module: Any, loss: Tensor) -> None:
        self._collector.capture.pause(True)

    def on_after_backward(self, trainer: Any, pl_module: Any) -> None:
        self._collector.capture.pause(False)

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        self._collector.forget("train")

    def on_train_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, *_: Any, **__: Any
    ) -> None:
        self._start_batch(trainer, "train", batch)

    def on_train_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self._end_batch(trainer, "train", outputs, batch, 0)

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self._end_epoch(trainer, "train")

    def on_validation_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        self._collector.start_epoch(trainer, "val")

    def on_validation_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, *_: Any, **__: Any
    ) -> None:
        self._start_batch(trainer, "val", batch)

    def on_validation_batch_end(
        self,
        trainer: Any,
        pl_module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        self._end_batch(trainer, "val", outputs, batch, dataloader_idx)

    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self._end_epoch(trainer, "val")

    def on_test_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        self._collector.start_epoch(trainer, "test")

    def on_test_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, *_: Any, **__: Any
    ) -> None:
        self._start_batch(trainer, "test", batch)

    def on_test_batch_end(
        self,
        trainer: Any,
        pl_module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        self._end_batch(trainer, "test", outputs, batch, dataloader_idx)

    def on_test_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self._end_epoch(trainer, "test")

    def on_predict_batch_start(self, trainer: Any, pl_module: Any, *_: Any, **__: Any) -> None:
        self._start_batch(trainer, "predict", None)

    def on_predict_batch_end(self, trainer: Any, pl_module: Any, *_: Any, **__: Any) -> None:
        self._end_batch(trainer, "predict", None, None, 0)

    def _start_batch(self, trainer: Any, stage: str, batch: Any) -> None:
        for part in self._parts:
            part.before_step(trainer, stage)
        self._collector.start_batch(trainer, stage, batch)

    def _end_batch(self, trainer: Any, stage: str, outputs: Any, batch: Any, loader: int) -> None:
        for part in self._parts:
            part.after_step(trainer, stage)
        self._collector.end_batch(trainer, stage, outputs, batch, loader)

    def _end_epoch(self, trainer: Any, stage: str) -> None:
        for epoch in self._collector.end_epoch(trainer, stage):
            for part in self._parts:
                part.finish(epoch)
