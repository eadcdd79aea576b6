"""The study of the temperature: how exact it is, and which checkpoint to keep."""

import logging
import math
import tempfile
import warnings
from collections.abc import Iterator

import lightning as L
import numpy as np
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from scipy.optimize import minimize_scalar
from sklearn.datasets import load_digits, make_classification
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.markdown_table import Table
from torch_rankece import CalibrationCallback, TemperatureScaler
from torch_rankece.functional import calibration_report, fit_temperature

MONITORS = ("val_multiscale_ece", "val_log_loss", "val_scaled_log_loss")
# The number of outputs; 1 is binary.
TASKS = {"Noisy digits, 10 classes": 10, "Synthetic, 5 classes": 5, "Synthetic, binary": 1}


def exact_fit(
    logits: Tensor, y: Tensor, weight: Tensor | None = None
) -> tuple[float, float, float]:
    """The best temperature, and the loss before and after, by a search in float64."""
    logits, weight = logits.double(), torch.ones(len(y)).double() if weight is None else weight

    def loss(log_t: float) -> float:
        losses = cross_entropy(logits / math.exp(log_t), y, reduction="none")
        return float(losses @ weight / weight.sum())

    best = minimize_scalar(loss, bounds=(-8, 8), method="bounded", options={"xatol": 1e-9})
    return math.exp(best.x), loss(0), best.fun


def exactness(repeats: int) -> Iterator[list[str]]:
    for n, classes, scale in (100, 2, 2), (2000, 10, 6), (1000, 1000, 4), (40, 50_000, 5):
        errors = []
        for temperature in np.geomspace(0.1, 20, repeats):
            logits = scale * torch.randn(n, classes)
            y = torch.multinomial(logits.softmax(1), 1)[:, 0]
            logits = (temperature * logits).bfloat16()
            fit = fit_temperature(
                logits, y, task="multiclass", num_classes=classes, from_logits=True
            )
            t, before, after = exact_fit(logits, y)
            losses = abs(fit["log_loss"] - before), abs(fit["scaled_log_loss"] - after)
            errors.append([abs(fit["temperature"] / t - 1), max(losses)])
        yield [f"{n:,} × {classes:,}", *(f"{x:.0e}" for x in np.max(errors, axis=0))]


class Network(L.LightningModule):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(inputs, 256), nn.ReLU(), nn.Linear(256, outputs))
        self.scaler = TemperatureScaler()

    def forward(self, x: Tensor) -> Tensor:
        return self.scaler(self.net(x))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return log_loss(self(batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor]) -> None:
        self(batch[0])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=2e-3)


def log_loss(logits: Tensor, y: Tensor) -> Tensor:
    if logits.shape[1] == 1:
        return binary_cross_entropy_with_logits(logits[:, 0], y.float())
    return cross_entropy(logits, y)


def splits(outputs: int, seed: int) -> list[TensorDataset]:
    """For training, validation and testing."""
    if outputs == 10:
        x, y = load_digits(return_X_y=True)
        x, cuts = x / 16 + 0.5 * np.random.default_rng(seed).normal(size=x.shape), [600, 1100]
    else:
        shape = {"n_informative": 12, "n_classes": max(outputs, 2), "n_clusters_per_class": 4}
        x, y = make_classification(13_000, 30, **shape, flip_y=0.1, random_state=seed)
        x, cuts = x / x.std(0), [1500, 3000]
    x, y = torch.tensor(x).float(), torch.tensor(y)
    return [TensorDataset(x[rows], y[rows]) for rows in torch.randperm(len(y)).tensor_split(cuts)]


def checkpoints(outputs: int, seed: int, epochs: int = 50) -> np.ndarray:
    """For each monitor's checkpoint: its epoch, and on test data its accuracy, loss and errors."""
    torch.manual_seed(seed)
    train, val, test = splits(outputs, seed)
    task = {"task": "multiclass", "num_classes": outputs} if outputs > 1 else {}
    model, (x, y), rows = Network(train.tensors[0].shape[1], outputs), test.tensors, []
    with tempfile.TemporaryDirectory() as folder:
        best = [ModelCheckpoint(f"{folder}/{key}", monitor=key) for key in MONITORS]
        keys = [key.removeprefix("val_") for key in MONITORS]
        L.Trainer(
            callbacks=[CalibrationCallback(**task, scaler="scaler", keys=keys), *best],
            max_epochs=epochs,
            accelerator="cpu",
            logger=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        ).fit(model, DataLoader(train, 64, shuffle=True), DataLoader(val, 2000))
        for checkpoint in best:
            saved = torch.load(checkpoint.best_model_path, weights_only=True)
            model.load_state_dict(saved["state_dict"])
            with torch.no_grad():
                raw, scaled = model.net(x), model.eval()(x)
            right = (scaled.argmax(1) if outputs > 1 else (scaled[:, 0] > 0).long()) == y
            reports = (calibration_report(z, y, **task, from_logits=True) for z in (raw, scaled))
            errors = (100 * report["multiscale_ece"].sqrt() for report in reports)
            rows.append(
                [saved["epoch"] + 1, 100 * right.double().mean(), log_loss(scaled, y), *errors]
            )
    return np.array(rows, dtype=float)


def monitors(seeds: int, first: int) -> Iterator[list[str]]:
    styles = "{:.0f}", "{:.1f}%", "{:.3f}", "{:.1f}", "{:.1f}"
    for name, outputs in TASKS.items():
        found = np.mean(
            [checkpoints(outputs, first + i, min(6 * seeds, 50)) for i in range(seeds)], 0
        )
        for monitor, row in zip(MONITORS, found, strict=True):
            yield [name, f"`{monitor}`", *map(str.format, styles, row)]


def temperature_tables(repeats: int, seed: int) -> Iterator[Table]:
    logging.disable(logging.INFO)  # Lightning's remarks would break up the tables
    warnings.filterwarnings("ignore", module="lightning")
    torch.manual_seed(seed)
    header = ["Logits", "Temperature (relative)", "Losses"]
    yield "The largest difference from an exact optimiser", header, exactness(repeats)
    header = ["Task", "Monitor", "Epoch", "Accuracy", "Loss", "Error before", "Error after"]
    yield "The checkpoint that each monitor keeps, on test data", header, monitors(repeats, seed)
