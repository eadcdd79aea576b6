"""The callback's share of a validation epoch of ResNet-18."""

import tempfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from timing import Row, seconds
from torch.utils.data import DataLoader, TensorDataset

HEADER = ("Images", "Epoch (s)", "In the callback (ms)", "Share")


def share(device: torch.device, shrink: int) -> Iterator[Row]:
    import lightning as L
    from lightning.pytorch.profilers import SimpleProfiler
    from transformers import ResNetConfig, ResNetForImageClassification

    from torch_rankece import CalibrationCallback

    class ResNet18(L.LightningModule):
        def __init__(self) -> None:
            super().__init__()
            sizes = {"depths": [2, 2, 2, 2], "hidden_sizes": [64, 128, 256, 512]}
            config = ResNetConfig(layer_type="basic", num_labels=1000, **sizes)
            self.network = ResNetForImageClassification(config)

        def validation_step(self, batch: Any) -> Any:
            outputs = self.network(batch[0])
            seconds(lambda: None, device)  # or the callback would be charged for the wait
            return outputs

    n = max(1024 // shrink, 4)
    data = TensorDataset(torch.randn(n, 3, 224, 224), torch.randint(1000, (n,)))
    with tempfile.TemporaryDirectory() as folder:
        profiler = SimpleProfiler(folder, "profile")
        trainer = L.Trainer(
            callbacks=[CalibrationCallback(task="multiclass", num_classes=1000)],
            accelerator=device.type,
            devices=1,
            profiler=profiler,
            logger=False,
            enable_progress_bar=False,
        )
        run = partial(trainer.validate, ResNet18(), DataLoader(data, 32), verbose=False)
        total = seconds(run, device)
    durations = profiler.recorded_durations.items()
    own = sum(sum(times) for name, times in durations if "CalibrationCallback" in name)
    yield f"{n:,}", f"{total:.1f}", f"{1e3 * own:.0f}", f"{own / total:.2%}"
