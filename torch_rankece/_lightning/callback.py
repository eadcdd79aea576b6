"""The callback."""

import contextlib
import importlib
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import lightning.pytorch
import pytorch_lightning
import torch
from torch import Tensor

from .._measures import REPORT_KEYS, Bins
from .._metrics.classes import CalibrationReport
from .._metrics.sync import identical_on_all_ranks
from .._samples.checks import NaNPredictionsError, check_batch
from .._samples.inputs import arrange
from .._samples.options import Average, Mode, Task, check_flag
from .._samples.samples import Samples
from . import outputs as step_outputs
from .figures import log_figure
from .names import Names, Stage
from .streams import Stream, data_parallel_group, open_streams

_STEPS = {"train": "training_step", "val": "validation_step", "test": "test_step"}


# Each of Lightning's two namespaces accepts only its own Callback.
class CalibrationCallback(lightning.pytorch.Callback, pytorch_lightning.Callback):  # type: ignore[misc]
    """Log the calibration report at the end of each epoch, as `val_rank_ece` and so on.

    A step returns `(preds, target)`, or a mapping or Hugging Face output with `probs`, `logits` or
    `preds`, and `target` or `labels`. A missing target is taken from the batch. The figures cover
    all ranks, without the distributed sampler's padding.

    Args:
        task: "binary", "multiclass" or "multilabel".
        num_classes: For multiclass.
        num_labels: For multilabel.
        mode: For multiclass, "confidence" or "classwise".
        average: "macro", or None to log each class as `val_rank_ece_class_0` and so on.
        from_logits: Whether the predictions are logits. The key `logits` implies it.
        ignore_index: A label whose entries are left out.
        validate_args: Check every batch, or only the first and then all at the epoch's end.
        resolution: A number of grid values that makes the state constant in size.
        n_bins: The bins of `binned_ece`, `ece` and the reliability diagram.
        confidence_level: Of the interval for rankECE.
        stages: Any of "train", "val" and "test".
        extract: Gives `(preds, target)` from `(outputs, batch)`, in place of the rules above.
        keys: The report's keys to log; by default all.
        name_format: The logged name, from `{stage}` and `{key}`.
        prog_bar: Also show the logged keys in the progress bar.
        figures: Also log a reliability diagram and the cumulative residuals. Needs matplotlib.
        process_group: The ranks to combine; by default all that hold different samples.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> from lightning.pytorch.callbacks import EarlyStopping
        >>> calibration = CalibrationCallback(task="multiclass", num_classes=10)
        >>> trainer = Trainer(callbacks=[calibration, EarlyStopping("val_rank_ece")], logger=False)
    """

    def __init__(
        self,
        *,
        task: Task = "binary",
        num_classes: int | None = None,
        num_labels: int | None = None,
        mode: Mode = "confidence",
        average: Average = "macro",
        from_logits: bool = False,
        ignore_index: int | None = None,
        validate_args: bool = True,
        resolution: int | None = None,
        n_bins: Bins = 15,
        confidence_level: float = 0.95,
        stages: Sequence[Stage] = ("val", "test"),
        extract: Callable[[Any, Any], tuple[Tensor, Tensor]] | None = None,
        keys: Sequence[str] | None = None,
        name_format: str = "{stage}_{key}",
        prog_bar: bool = False,
        figures: bool = False,
        process_group: Any = None,
    ) -> None:
        super().__init__()
        self._settings: dict[str, Any] = {
            "task": task,
            "num_classes": num_classes,
            "num_labels": num_labels,
            "mode": mode,
            "average": average,
            "ignore_index": ignore_index,
            "resolution": resolution,
            "n_bins": n_bins,
            "confidence_level": confidence_level,
        }
        CalibrationReport(**self._settings, from_logits=from_logits, validate_args=validate_args)
        self._names = Names(stages, keys, name_format)
        check_flag("prog_bar", prog_bar)
        check_flag("figures", figures)
        if extract is not None and not callable(extract):
            raise ValueError(f"extract must be a function of (outputs, batch); got {extract!r}.")
        if figures:  # a missing matplotlib should show now, not after the first epoch
            importlib.import_module(".._diagrams", __package__)
        self._from_logits, self._validate, self._extract = from_logits, validate_args, extract
        self._prog_bar, self._figures = prog_bar, figures
        self._process_group = process_group
        self._streams: dict[str, list[Stream]] = {}

    @property
    def state_key(self) -> str:
        """Tells several of these callbacks in one Trainer apart."""
        return f"CalibrationCallback{self._names}"

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        self._streams.pop("train", None)  # a resumed epoch has no on_train_epoch_start

    def on_validation_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        self._open(trainer, "val")

    def on_test_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        self._open(trainer, "test")

    def on_train_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if "train" not in self._streams:
            self._open(trainer, "train")
        self._update(trainer, "train", outputs, batch, 0)

    def on_validation_batch_end(
        self,
        trainer: Any,
        pl_module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        self._update(trainer, "val", outputs, batch, dataloader_idx)

    def on_test_batch_end(
        self,
        trainer: Any,
        pl_module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        self._update(trainer, "test", outputs, batch, dataloader_idx)

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self._close(trainer, pl_module, "train")

    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self._close(trainer, pl_module, "val")

    def on_test_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self._close(trainer, pl_module, "test")

    def _open(self, trainer: Any, stage: str) -> None:
        if stage in self._names.stages:
            self._streams[stage] = open_streams(trainer, stage)

    def _new_report(self, trainer: Any, from_logits: bool) -> CalibrationReport:
        # Unchecked, so that NaN is recorded and every rank learns of it at the epoch's end.
        return CalibrationReport(
            **self._settings,
            from_logits=from_logits,
            validate_args=False,
            process_group=self._process_group or data_parallel_group(trainer),
            sync_on_compute=trainer.world_size > 1,
        ).to(trainer.strategy.root_device)

    def _update(self, trainer: Any, stage: str, outputs: Any, batch: Any, loader: int) -> None:
        if stage not in self._names.stages:
            return
        streams = self._streams[stage]
        stream = streams[loader if len(streams) > 1 else 0]
        stream.batches += 1
        # A step may skip a batch by returning None, which Lightning can pass on as {}.
        if outputs is None or (isinstance(outputs, dict) and not outputs):
            optimising = stage == "train" and trainer.lightning_module.automatic_optimization
            if optimising or (stream.reports and self._extract is None):
                return
        if self._extract is None:
            reading = step_outputs.read(outputs, batch, self._from_logits, _STEPS[stage])
        else:
            reading = step_outputs.read_extracted(self._extract(outputs, batch), self._from_logits)
        real = stream.without_padding(reading.preds, reading.target)
        if real is None:
            return
        first = reading.from_logits not in stream.reports
        if first:
            stream.reports[reading.from_logits] = self._new_report(trainer, reading.from_logits)
        report = stream.reports[reading.from_logits]
        if first or self._validate:
            with contextlib.suppress(NaNPredictionsError):
                check_batch(report._options, *arrange(report._options, *real))
        report.update(*real)

    def _close(self, trainer: Any, pl_module: Any, stage: str) -> None:
        streams = self._streams.pop(stage, [])
        if trainer.sanity_checking:
            return
        for index, stream in enumerate(streams):
            report = self._new_report(trainer, self._from_logits)
            for part in stream.reports.values():
                report.merge_state(part)
            stream.reports.clear()
            if trainer.world_size > 1:
                _warn_if_not_combined(report, stream)
            name = partial(self._names.name, stage, loader=index if len(streams) > 1 else None)
            self._log(trainer, pl_module, report, name)

    def _log(
        self, trainer: Any, pl_module: Any, report: CalibrationReport, name: Callable[[str], str]
    ) -> None:
        samples = report._everyones()
        try:
            values, drawable = report._value(samples), True
        except NaNPredictionsError:
            warnings.warn(f"The predictions hold NaN, so {name('rank_ece')} is NaN.", stacklevel=2)
            values, drawable = _all_nan(samples), False
        for key, value in self._names.scalars(values):
            # Every rank has the same value, so its maximum is exact, where a mean would round.
            pl_module.log(
                name(key),
                value,
                prog_bar=self._prog_bar,
                sync_dist=True,
                reduce_fx="max",
                add_dataloader_idx=False,
            )
        if self._figures and drawable and trainer.is_global_zero:
            from .._diagrams import Diagrams, new_axes

            diagrams = Diagrams(samples, report._measure, None)
            log_figure(
                trainer, name("reliability"), diagrams.reliability("uniform", new_axes(False))[0]
            )
            log_figure(trainer, name("cumulative"), diagrams.cumulative(new_axes(False))[0])


def _all_nan(samples: Samples) -> dict[str, Tensor]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about having no samples
        nothing = samples.emptied().evaluate(lambda tally: {})
    return dict.fromkeys(REPORT_KEYS, nothing.n * torch.nan)


def _warn_if_not_combined(report: CalibrationReport, stream: Stream) -> None:
    if not report.distributed_available_fn():
        raise RuntimeError("CalibrationCallback needs torch.distributed to combine several ranks.")
    if identical_on_all_ranks(report._own(), report.process_group) and not stream.sharded:
        warnings.warn(
            "Every rank saw the same samples, and these repeats inflate rankECE and shrink "
            "p-values. Shard the data (use_distributed_sampler=True, or by rank in an iterable "
            "data set), or pass the data-parallel process_group.",
            stacklevel=2,
        )
