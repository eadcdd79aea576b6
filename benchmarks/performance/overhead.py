"""The callback's share of a validation epoch, for a classifier and for a language model."""

import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.performance.timing import Row, seconds

HEADER = ("Model", "Callback", "Epoch (s)", "In the callback (ms)", "Share")


def shares(device: torch.device, shrink: int) -> Iterator[Row]:
    """The models have the shapes of ResNet-18 and DistilGPT-2, and random weights."""
    from transformers import GPT2Config, GPT2LMHeadModel, ResNetConfig, ResNetForImageClassification

    sizes = {"depths": [2, 2, 2, 2], "hidden_sizes": [64, 128, 256, 512]}
    resnet = ResNetForImageClassification(
        ResNetConfig(layer_type="basic", num_labels=1000, **sizes)
    )
    n = max(512 // shrink, 4)
    images = TensorDataset(torch.randn(n, 3, 224, 224), torch.randint(1000, (n,)))
    gpt = GPT2LMHeadModel(
        GPT2Config(n_layer=6) if shrink == 1 else GPT2Config(n_layer=1, n_embd=12)
    )
    ids = torch.randint(50_257, (max(32 // shrink, 2), max(256 // shrink, 4)))
    tokens = {"num_classes": 50_257, "class_dim": -1, "next_token": True, "robust": True}
    for name, network, loader, options in (
        (f"ResNet-18, {n:,} images", resnet, DataLoader(images, 32), {"num_classes": 1000}),
        (
            f"DistilGPT-2, {ids.numel():,} tokens",
            gpt,
            DataLoader(TensorDataset(ids, ids), 4),
            tokens,
        ),
    ):
        for temperature in False, True:
            total, own = epoch(network, loader, device, temperature=temperature, **options)
            callback = "With `temperature=True`" if temperature else "The report"
            yield name, callback, f"{total:.1f}", f"{1e3 * own:,.0f}", f"{own / total:.2%}"


def epoch(
    network: torch.nn.Module, loader: DataLoader, device: torch.device, **options: Any
) -> tuple[float, float]:
    """The seconds in all, and in the callback."""
    import lightning as L
    from lightning.pytorch.profilers import SimpleProfiler

    from torch_rankece import CalibrationCallback

    class Model(L.LightningModule):
        def __init__(self) -> None:
            super().__init__()
            self.network = network

        def validation_step(self, batch: Any) -> Any:
            outputs = self.network(batch[0])
            seconds(lambda: None, device)  # or the callback would be charged for the wait
            return outputs

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # random weights are no better than chance
        profiler = SimpleProfiler(folder, "profile")
        trainer = L.Trainer(
            callbacks=[CalibrationCallback(task="multiclass", **options)],
            accelerator=device.type,
            devices=1,
            profiler=profiler,
            logger=False,
            enable_progress_bar=False,
        )
        total = seconds(partial(trainer.validate, Model(), loader, verbose=False), device)
    durations = profiler.recorded_durations.items()
    return total, sum(sum(times) for name, times in durations if "CalibrationCallback" in name)
