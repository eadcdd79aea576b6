"""The callback."""

import contextlib
import importlib
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import lightning.pytorch
import pytorch_lightning
import torch
from torch import Tensor
from typing_extensions import Unpack

from .._distributed import sync
from .._inputs.arguments import check_flag
from .._inputs.options import Options, StateOptions
from .._inputs.shapes import arrange
from .._inputs.values import NaNPredictionsError, check_batch
from .._state.samples import Samples, tally_store
from ..functional._binned_ece import Bins
from ..functional._calibration_report import REPORT_KEYS, ReportMeasure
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
        n_bins: The bins of `binned_ece`, `ece` and the reliability diagram.
        confidence_level: Of the interval for rankECE.
        stages: Any of "train", "val" and "test".
        extract: Gives `(preds, target)` from `(outputs, batch)`, in place of the rules above.
        keys: The report's keys to log; by default all.
        name_format: The logged name, from `{stage}` and `{key}`.
        prog_bar: Also show the logged keys in the progress bar.
        figures: Also log a reliability diagram and the cumulative residuals. Needs matplotlib.
        process_group: The ranks to combine; by default all that hold different samples.
        **options: Those that `torch_rankece.functional` lists, and `resolution`. The key `logits`
            implies `from_logits`. An epoch's first batch is checked whatever `validate_args` is.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> from lightning.pytorch.callbacks import EarlyStopping
        >>> calibration = CalibrationCallback(task="multiclass", num_classes=10)
        >>> trainer = Trainer(callbacks=[calibration, EarlyStopping("val_rank_ece")], logger=False)
    """

    def __init__(
        self,
        *,
        n_bins: Bins = 15,
        confidence_level: float = 0.95,
        stages: Sequence[Stage] = ("val", "test"),
        extract: Callable[[Any, Any], tuple[Tensor, Tensor]] | None = None,
        keys: Sequence[str] | None = None,
        name_format: str = "{stage}_{key}",
        prog_bar: bool = False,
        figures: bool = False,
        process_group: Any = None,
        **options: Unpack[StateOptions],
    ) -> None:
        super().__init__()
        shared: dict[str, Any] = dict(options)
        resolution = shared.pop("resolution", None)
        self._options = Options(**shared)
        self._store = tally_store(self._options, resolution)
        self._report = ReportMeasure(self._options, n_bins, confidence_level)
        self._names = Names(stages, keys, name_format)
        check_flag("prog_bar", prog_bar)
        check_flag("figures", figures)
        if extract is not None and not callable(extract):
            raise ValueError(f"extract must be a function of (outputs, batch); got {extract!r}.")
        if figures:  # a missing matplotlib should show now, not after the first epoch
            importlib.import_module("..plot", __package__)
        self._extract, self._process_group = extract, process_group
        self._prog_bar, self._figures = prog_bar, figures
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

    def _empty(self, trainer: Any, from_logits: bool = False) -> Samples:
        # Unchecked, so that NaN is recorded and every rank learns of it at the epoch's end.
        options = replace(self._options, from_logits=from_logits, validate_args=False)
        return Samples(options, self._store, trainer.strategy.root_device)

    def _update(self, trainer: Any, stage: str, outputs: Any, batch: Any, loader: int) -> None:
        if stage not in self._names.stages:
            return
        streams = self._streams[stage]
        stream = streams[loader if len(streams) > 1 else 0]
        stream.batches += 1
        # A step may skip a batch by returning None, which Lightning can pass on as {}.
        if outputs is None or (isinstance(outputs, dict) and not outputs):
            optimising = stage == "train" and trainer.lightning_module.automatic_optimization
            if optimising or (stream.samples and self._extract is None):
                return
        from_logits = self._options.from_logits
        if self._extract is None:
            reading = step_outputs.read(outputs, batch, from_logits, _STEPS[stage])
        else:
            reading = step_outputs.read_extracted(self._extract(outputs, batch), from_logits)
        real = stream.without_padding(reading.preds, reading.target)
        if real is None:
            return
        known = stream.samples.get(reading.from_logits)
        samples = known or self._empty(trainer, reading.from_logits)
        preds, target = arrange(samples.options, *real)
        if known is None or self._options.validate_args:
            with contextlib.suppress(NaNPredictionsError):
                check_batch(samples.options, preds, target)
        stream.samples[reading.from_logits] = samples.receive(preds, target)

    def _close(self, trainer: Any, pl_module: Any, stage: str) -> None:
        streams = self._streams.pop(stage, [])
        if trainer.sanity_checking:
            return
        for index, stream in enumerate(streams):
            samples = self._empty(trainer)
            while stream.samples:
                part = stream.samples.popitem()[1].packed()
                samples = samples.merge(part.data, part.unchecked)
            if trainer.world_size > 1:
                group = self._process_group or data_parallel_group(trainer)
                _warn_if_not_combined(samples, stream, group)
                samples = sync.combine(samples, None, group)
            name = partial(self._names.name, stage, loader=index if len(streams) > 1 else None)
            self._log(trainer, pl_module, samples, name)

    def _log(
        self, trainer: Any, pl_module: Any, samples: Samples, name: Callable[[str], str]
    ) -> None:
        try:
            values, drawable = self._report.value(samples), True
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
            from ..plot._draw import Diagrams, new_axes

            diagrams = Diagrams(samples, self._report, None)
            log_figure(
                trainer, name("reliability"), diagrams.reliability("uniform", new_axes(False))[0]
            )
            log_figure(trainer, name("cumulative"), diagrams.cumulative(new_axes(False))[0])


def _all_nan(samples: Samples) -> dict[str, Tensor]:
    options = samples.options
    shape = (options.rows,) if options.per_class and options.average is None else ()
    nan = torch.full(shape, torch.nan, dtype=torch.float64, device=samples.home)
    return dict.fromkeys(REPORT_KEYS, samples.deliver(nan))


def _warn_if_not_combined(samples: Samples, stream: Stream, group: Any) -> None:
    if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
        raise RuntimeError("CalibrationCallback needs torch.distributed to combine several ranks.")
    if sync.identical_on_all_ranks(samples, group) and not stream.sharded:
        warnings.warn(
            "Every rank saw the same samples, and these repeats inflate rankECE and shrink "
            "p-values. Shard the data (use_distributed_sampler=True, or by rank in an iterable "
            "data set), or pass the data-parallel process_group.",
            stacklevel=2,
        )
