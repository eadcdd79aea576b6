"""The callback."""

import importlib
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import lightning.pytorch
import pytorch_lightning
import torch
from torch import Tensor
from typing_extensions import Unpack

from .._inputs.arguments import check_flag
from .._inputs.options import Options, StateOptions
from .._inputs.units import warn_of_dependence
from .._inputs.values import NaNPredictionsError
from .._state.samples import Samples
from ..functional._binned_ece import Bins
from ..functional._calibration_report import ReportMeasure
from ..functional._robust_report import RobustMeasure
from . import workarounds
from .figures import log_figures
from .names import Names, Stage
from .outputs import STEPS, Extract, Reader, is_nothing, units
from .ranks import TrainerRanks
from .streams import Stream, open_streams
from .tap import Tap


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
        self._options = Options.of(type(self).__name__, options, StateOptions)
        check_flag("robust", robust)
        self._report = (RobustMeasure if robust else ReportMeasure)(n_bins, confidence_level)
        self._store = self._report.store(self._options, options.get("resolution"))
        self._names = Names(stages, keys, name_format, self._report.keys)
        check_flag("prog_bar", prog_bar)
        check_flag("figures", figures)
        if figures:  # a missing matplotlib should show now, not after the first epoch
            importlib.import_module("..plot", __package__)
        self._reader, self._process_group = Reader(self._options, extract, output_of), process_group
        self._per_class = self._options.per_class and self._options.average is None
        self._tap, self._robust, self._warned = Tap(), robust, robust
        self._prog_bar, self._figures = prog_bar, figures
        self._streams: dict[str, list[Stream]] = {}

    @property
    def state_key(self) -> str:
        """Tells several of these callbacks in one Trainer apart."""
        return f"CalibrationCallback{self._names}"

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        for other in trainer.callbacks[: trainer.callbacks.index(self)]:
            alike = isinstance(other, CalibrationCallback) and other._per_class == self._per_class
            if alike and (names := self._names.shared_with(other._names)):
                warnings.warn(
                    f"Two CalibrationCallbacks log {names[0]}, and only the larger value is kept. "
                    "Give one of them another name_format, or other keys.",
                    stacklevel=2,
                )

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        self._streams.pop("train", None)  # a resumed epoch has no on_train_epoch_start

    def on_validation_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        self._open(trainer, "val")

    def on_test_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        self._open(trainer, "test")

    def on_train_batch_start(self, trainer: Any, pl_module: Any, *_: Any, **__: Any) -> None:
        if "train" not in self._streams:
            self._open(trainer, "train")
        self._attach(pl_module, "train")

    def on_validation_batch_start(self, trainer: Any, pl_module: Any, *_: Any, **__: Any) -> None:
        self._attach(pl_module, "val")

    def on_test_batch_start(self, trainer: Any, pl_module: Any, *_: Any, **__: Any) -> None:
        self._attach(pl_module, "test")

    def on_before_backward(self, trainer: Any, pl_module: Any, loss: Tensor) -> None:
        self._tap.pause(True)

    def on_after_backward(self, trainer: Any, pl_module: Any) -> None:
        self._tap.pause(False)

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self._tap.detach()

    def on_train_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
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
            empty = Samples(self._options, self._store, trainer.strategy.root_device)
            self._streams[stage] = open_streams(trainer, stage, empty)

    def _attach(self, pl_module: Any, stage: str) -> None:
        if stage in self._names.stages and self._reader.output_of is not None:
            self._tap.attach(pl_module, self._reader.output_of)

    def _update(self, trainer: Any, stage: str, outputs: Any, batch: Any, loader: int) -> None:
        if stage not in self._names.stages:
            return
        streams, tapped = self._streams[stage], self._tap.detach()
        stream = streams[loader if len(streams) > 1 else 0]
        # Under automatic optimisation, returning nothing is how a step skips its batch.
        optimising = stage == "train" and trainer.lightning_module.automatic_optimization
        skipped = optimising and is_nothing(outputs)
        reading = None if skipped else self._reader.read(stage, outputs, tapped, batch)
        if reading and stream.batches == stream.skipped:
            self._reader.warn_if_unshifted(reading, batch)
        given = units(outputs, batch) if reading and (self._robust or not self._warned) else {}
        stream.add(reading._replace(**given) if reading and self._robust else reading)
        if not self._warned and (given or stream.entries_per_row > 1):
            self._warned = True
            warn_of_dependence(stream.entries_per_row, unused=list(given))

    def _close(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._tap.detach()  # on_train_batch_start can end an epoch before its step
        streams = self._streams.pop(stage, [])
        if not streams:
            return
        ranks = TrainerRanks(trainer, self._process_group)
        counts = ranks.total([[stream.batches, stream.skipped] for stream in streams])
        unread = [0 < batches == skipped for batches, skipped in counts]
        if stage != "train" or not pl_module.automatic_optimization:
            if all(unread):
                raise ValueError(self._reader.no_predictions(stage))
            if self._reader.output_of is not None and (skips := sum(n for _, n in counts)):
                warnings.warn(
                    f"output_of={self._reader.output_of!r} never ran for {skips} batches of "
                    f"{STEPS[stage]}, which are left out.",
                    stacklevel=2,
                )
        for index, stream in enumerate([] if trainer.sanity_checking else streams):
            if len(streams) == 1 or not unread[index]:
                name = partial(self._names.name, stage, loader=index if len(streams) > 1 else None)
                self._log(trainer, stage, ranks.combine(stream.drain()), name)

    def _log(self, trainer: Any, stage: str, samples: Samples, name: Callable[[str], str]) -> None:
        chooser = None
        if self._figures and trainer.is_global_zero:
            from ..plot._subjects import Chooser

            chooser = Chooser(self._report, samples.options)
        try:
            values = self._report.value(samples, watch=chooser)
        except NaNPredictionsError:
            key = name(self._report.keys[0])
            warnings.warn(f"The predictions hold NaN, so {key} is NaN.", stacklevel=2)
            shape = (samples.options.rows,) if self._per_class else ()
            nan = torch.full(shape, torch.nan, dtype=torch.float64, device=samples.home)
            values, chooser = dict.fromkeys(self._report.keys, samples.deliver(nan)), None
        for key, value in self._names.scalars(values):
            workarounds.log_as_it_is(trainer.lightning_module, name(key), value, self._prog_bar)
        if chooser:
            log_figures(trainer, chooser.subject, name, workarounds.logger_step(trainer, stage))
