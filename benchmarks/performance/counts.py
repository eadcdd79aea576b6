"""Waits, launches, bytes and collectives, which decide the cost on GPUs and need none to count."""

import logging
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import lightning as L
import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import Metric

from benchmarks.performance.counter import Counter
from benchmarks.performance.memory import state_bytes
from benchmarks.performance.pretend_device import CPU, accelerator
from benchmarks.performance.processes import on_ranks
from benchmarks.performance.timing import Row, binary, multiclass
from torch_rankece import (
    BinnedECE,
    CalibrationCallback,
    CalibrationDiagnosis,
    CalibrationReport,
    MultiscaleECE,
    RankECE,
    RobustReport,
    SmoothECE,
)

BATCH_HEADER = ("One batch", "Waits", "Launches", "Unvalidated: waits", "Launches")
COMPUTE_HEADER = ("`compute`", "Waits", "Launches", "Peak (MB)", "64 MB + 32 bytes a sample")
COLLECTIVE_HEADER = ("The callback's epoch on two processes", "Keys", "Collectives")
Data = tuple[Tensor, ...]


def of_update(metric: Metric, batch: Data, device: torch.device, times: int = 1) -> Counter:
    """The dearest of some updates after the first. Small batches are packed only now and then."""
    with accelerator(device) as there:
        batch = tuple(x.to(there) for x in batch)
        metric.update(*batch)
        counters = [Counter() for _ in range(times)]
        for counter in counters:
            with counter:
                metric.update(*batch)
    return _dearest(counters)


def of_callback_batch(batch: Data, device: torch.device, **options: Any) -> Counter:
    """Likewise in a Trainer. An epoch's first batch is always validated."""
    counters = []

    class Counted(CalibrationCallback):
        def on_validation_batch_end(self, *args: Any, **kwargs: Any) -> None:
            with Counter() as counter:
                super().on_validation_batch_end(*args, **kwargs)
            counters.append(counter)

        def on_validation_epoch_end(self, *args: Any) -> None:
            """Lightning cannot log from the pretend device."""

    with accelerator(device) as there:
        loader = DataLoader([batch] * 4, batch_size=None)
        _trainer(Counted(**options), devices=1).validate(_Relay(there), loader, verbose=False)
    return _dearest(counters[1:])


def of_compute(metric: Metric, data: Data, device: torch.device) -> Counter:
    """Its peak includes the state."""
    with accelerator(device) as there:
        for batch in zip(*(x.tensor_split(8) for x in data), strict=True):
            metric.update(*(x.to(there) for x in batch))
        state = state_bytes(metric)
        with Counter() as counter:
            metric.compute()
    counter.peak += state
    return counter


def of_callback_epoch(data: Data, **options: Any) -> tuple[int, int]:
    """The keys that it logs and the collectives that it adds to Lightning's. Call on every rank."""
    found = []
    for callbacks in [], [], [CalibrationCallback(**options)]:  # the first run also sets up
        trainer = _trainer(*callbacks, devices=dist.get_world_size(), strategy="ddp")
        with Counter() as counter:
            trainer.validate(_Relay(CPU), DataLoader(TensorDataset(*data), 64), verbose=False)
        found.append(counter.collectives)
    return len(trainer.callback_metrics), found[2] - found[1]


class _Relay(L.LightningModule):
    def __init__(self, target: torch.device) -> None:
        super().__init__()
        self._target = target

    def validation_step(self, batch: Data) -> dict[str, Tensor]:
        names = "logits", "target", "sample_weight"
        return {name: x.to(self._target) for name, x in zip(names, batch, strict=False)}


def _trainer(*callbacks: L.Callback, **options: Any) -> L.Trainer:
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
    return L.Trainer(
        callbacks=list(callbacks), accelerator="cpu", inference_mode=False, **quiet, **options
    )


def _dearest(counters: list[Counter]) -> Counter:
    return max(counters, key=lambda counter: (counter.waits, counter.launches))


def batches(device: torch.device) -> Iterator[Row]:
    line, logits = binary(1024, CPU), multiclass(256, 1000, CPU)
    masks = (*(x.view(8, 128, 128) for x in binary(2**17, CPU)), torch.arange(8), torch.rand(8))
    task = {"task": "multiclass", "num_classes": 1000, "from_logits": True}

    def update(make: Callable[..., Metric], batch: Data, times: int = 1, **more: Any) -> Counter:
        return of_update(make(**more), batch, device, times)

    cases = {
        "`RankECE`, 1,024": partial(update, RankECE, line, 40),
        "`BinnedECE`, 1,024": partial(update, BinnedECE, line, 40),
        "`RankECE`, 256 × 1,000 logits": partial(update, RankECE, logits, **task),
        "The callback, the same": partial(of_callback_batch, logits, device, **task),
        "`RobustReport`, 8 masks with ids and weights": partial(update, RobustReport, masks),
    }
    for name, count in cases.items():
        both = (count(validate_args=validate) for validate in (True, False))
        yield name, *(str(x) for counter in both for x in (counter.waits, counter.launches))


def computes(device: torch.device, shrink: int) -> Iterator[Row]:
    def row(name: str, metric: Metric, data: Data) -> Row:
        found = of_compute(metric, data, device)
        figures = found.waits, found.launches, found.peak / 1e6, 64 + 32e-6 * data[0].numel()
        return name, *(f"{x:,.0f}" for x in figures)

    small, large = (binary(n // shrink, CPU) for n in (10**6, 8 * 10**6))
    cases = [(CalibrationReport, small), (CalibrationReport, large)]
    others = RankECE, MultiscaleECE, SmoothECE, CalibrationDiagnosis, RobustReport
    for kind, data in cases + [(kind, small) for kind in others]:
        yield row(f"`{kind.__name__}`, {len(data[0]):,}", kind(), data)
    classes = 1000 // shrink
    task = {"task": "multiclass", "num_classes": classes, "mode": "classwise", "from_logits": True}
    data = multiclass(5000, classes, CPU)
    for average in "macro", None:
        name = f"Classwise `CalibrationReport`, 5,000 × {classes:,}, `average={average!r}`"
        yield row(name, CalibrationReport(**task, average=average), data)


def _collectives_of_a_rank() -> Iterator[Row]:
    logging.disable(logging.INFO)
    warnings.filterwarnings("ignore", module="lightning")
    torch.manual_seed(0)
    data = multiclass(1001, 100, CPU, scale=2)
    cases = {
        "By default": {},
        "100 classes, `average=None`": {"mode": "classwise", "average": None},
        "`resolution=65536`": {"resolution": 65_536},
        "`robust=True`": {"robust": True},
    }
    for name, options in cases.items():
        found = of_callback_epoch(data, task="multiclass", num_classes=100, **options)
        yield name, *(f"{x:,}" for x in found)


def collectives() -> Iterator[Row]:
    return on_ranks(2, _collectives_of_a_rank)
