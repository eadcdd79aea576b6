"""What an update on segmentation masks, class shifts and the callback's summary add to the peak."""

import contextlib
import io
import logging
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch.utils.data import DataLoader

from benchmarks.performance.memory import isolated, peak, state_bytes, used
from benchmarks.performance.timing import Row, multiclass
from torch_rankece import RobustReport, TemperatureFit
from torch_rankece.functional import calibration_summary

HEADER = ("Updates", "Input (MiB)", "State (MiB)", "Peak beyond the state (MiB)")
LABELS = {"task": "multilabel", "num_labels": 20, "from_logits": True}
CLASSES = {"task": "multiclass", "num_classes": 20, "from_logits": True}
MASKS = {
    "`RobustReport`, multilabel": partial(RobustReport, **LABELS),
    "`TemperatureFit`, multilabel": partial(TemperatureFit, **LABELS),
    "`RobustReport`, one-hot labels": partial(RobustReport, **CLASSES),
    "`RobustReport`, classwise": partial(RobustReport, **CLASSES, mode="classwise"),
}


def mebibytes(*sizes: int) -> Iterator[str]:
    return (f"{max(size, 0) / 2**20:,.0f}" for size in sizes)


def of_masks(name: str, device: torch.device, shrink: int) -> Row:
    logits = torch.randn(24, 20, 256, max(256 // shrink, 4), device=device)
    target = torch.zeros_like(logits, dtype=torch.uint8)
    target[:, 3] = 1
    metric = MASKS[name]()
    metric.update(logits[:1, :, :8], target[:1, :, :8])  # makes the state
    before = used(device)
    metric.update(logits, target)
    return name, *mebibytes(logits.nbytes, state_bytes(metric), peak(device) - before)


def of_class_shifts(batches: int, device: torch.device) -> Row:
    data = multiclass(1000, 1000, device)
    metric = TemperatureFit(**CLASSES | {"num_classes": 1000}, class_shifts=True)
    before, state = used(device), 0
    for _ in range(batches):
        metric.update(*data)
        state = max(state, state_bytes(metric))
    sizes = batches * data[0].nbytes, state, peak(device) - before - state
    return f"`class_shifts=True`, {1000 * batches:,} × 1,000", *mebibytes(*sizes)


def of_validation(summary: bool, classes: int, batches: int, device: torch.device) -> int:
    import lightning as L

    from torch_rankece import CalibrationCallback

    class Model(L.LightningModule):
        def validation_step(self, batch: Any) -> Any:
            return batch

    logging.disable(logging.INFO)
    warnings.simplefilter("ignore")
    callback = CalibrationCallback(**CLASSES | {"num_classes": classes}, summary=summary)
    quiet = {"logger": False, "enable_progress_bar": False}
    trainer = L.Trainer(callbacks=[callback], accelerator=device.type, devices=1, **quiet)
    data = [multiclass(256, classes, device)] * batches
    with contextlib.redirect_stdout(io.StringIO()):
        trainer.validate(Model(), DataLoader(data[:2], None), verbose=False)  # loads the kernels
        before = used(device)
        trainer.validate(Model(), DataLoader(data, None), verbose=False)
    return peak(device) - before


def of_summary(classes: int, device: torch.device, shrink: int) -> Row:
    logits = torch.randn(max(10**8 // classes // shrink, 50), classes, device=device)
    options, y = CLASSES | {"num_classes": classes}, logits[:, :10].argmax(1)
    calibration_summary(logits[:50], y[:50], **options)  # This loads the kernels.
    before = used(device)
    calibration_summary(logits, y, **options)
    size, added = mebibytes(logits.nbytes, peak(device) - before)
    return f"`calibration_summary`, {len(y):,} × {classes:,}", size, "", added


def rows(device: torch.device, shrink: int) -> Iterator[Row]:
    for name in MASKS:
        yield isolated(of_masks, name, device, shrink)
    for batches in 200, 800:
        yield isolated(of_class_shifts, batches // shrink, device)
    yield isolated(of_summary, 50_257, device, shrink)
    batches = 400 // shrink
    for classes in 2, 100:
        without, added = (
            isolated(of_validation, x, classes, batches, device) for x in (False, True)
        )
        size, added = mebibytes(batches * 256 * classes * 4, added - without)
        yield f"What `summary=True` adds, {256 * batches:,} × {classes}", size, "", added
