"""What the callback adds to the peak memory of a language model's validation step."""

import logging
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import lightning as L
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from benchmarks.performance.memory import isolated, logits_case
from benchmarks.performance.timing import Row
from torch_rankece import CalibrationCallback, TemperatureScaler

SOURCES = {
    "The callback, from the step": {},
    "The callback, from `output_of`": {"output_of": "head"},
    "The callback, with a scaler": {"scaler": "head"},
}


class _Head(L.LightningModule):
    """Its batch brings the logits, so that they are not counted."""

    def __init__(self, scaled: bool) -> None:
        super().__init__()
        self.head = TemperatureScaler() if scaled else torch.nn.Identity()

    def validation_step(self, batch: dict[str, Tensor]) -> dict[str, Tensor]:
        return {"logits": self.head(batch["logits"])}


def validation(source: dict[str, Any], options: dict[str, Any]) -> Callable[[Tensor, Tensor], None]:
    """With `partial`, a `Prepare` for two batches, whose texts are padded on the left."""
    logging.disable(logging.INFO)
    callback = CalibrationCallback(robust=True, **source, **options)

    def validate(logits: Tensor, target: Tensor) -> None:
        real = torch.arange(target.shape[1], device=target.device).expand_as(target) > 2
        batch = {"input_ids": target, "attention_mask": real, "labels": target.where(real, -100)}
        quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
        trainer = L.Trainer(accelerator=logits.device.type, devices=1, callbacks=callback, **quiet)
        loader = DataLoader([batch | {"logits": logits}] * 2, None)
        trainer.validate(_Head("scaler" in source), loader, verbose=False)

    return validate


def large_logits(device: torch.device, shrink: int) -> Iterator[Row]:
    """Rows for `memory.LOGITS_HEADER`."""
    for (name, source), dtype in product(SOURCES.items(), (torch.bfloat16, torch.float32)):
        prepare = partial(validation, source)
        yield name, *isolated(logits_case, prepare, dtype, -1, True, device, shrink)
