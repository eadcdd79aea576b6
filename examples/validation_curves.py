"""Train a small network on noisy digits, and draw the curves that the callback logs."""

import argparse
import logging
import warnings
from pathlib import Path

import lightning as L
import pandas as pd
import torch
from lightning.pytorch.loggers import CSVLogger
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from torch_rankece import CalibrationCallback

PANELS = {
    "Which way, and how far?": ("val_bias", "val_rms_ece"),
    "Could it be chance?": ("val_pvalue", "val_pvalue_asymptotic", "val_pvalue_finite"),
    "The squared error": ("val_multiscale_ece", "val_rank_ece"),
    "Which checkpoint?": ("val_scaled_log_loss", "val_log_loss"),
}


class Classifier(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(64, 256), nn.ReLU(), nn.Linear(256, 10))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return cross_entropy(self.network(batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor]) -> dict[str, Tensor]:
        return {"logits": self.network(batch[0]), "target": batch[1]}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=2e-3)


def train(folder: Path) -> pd.DataFrame:
    """Return what was logged, with a row for each epoch."""
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    images = (images / 16 + 0.3 * torch.randn(images.shape)).float()
    parts = torch.randperm(len(labels)).tensor_split([797])
    training, validation = (TensorDataset(images[part], labels[part]) for part in parts)
    trainer = L.Trainer(
        callbacks=[CalibrationCallback(task="multiclass", num_classes=10, temperature=True)],
        max_epochs=40,
        devices=1,
        logger=CSVLogger(folder, name="curves"),
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
    )
    trainer.fit(Classifier(), DataLoader(training, 32, shuffle=True), DataLoader(validation, 250))
    return pd.read_csv(Path(trainer.logger.log_dir, "metrics.csv"), index_col="epoch")


def draw(logged: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(8, 5), layout="constrained")
    axes = figure.subplots(2, 2, sharex=True).flatten()
    for ax, (title, keys) in zip(axes, PANELS.items(), strict=True):
        for key in keys:
            ax.plot(logged[key], label=key)
        ax.set_title(title)
        ax.legend(loc="lower right", fontsize=9, framealpha=1)
    for ax, level in zip(axes, (0, 0.05, 0), strict=False):
        ax.axhline(level, color="grey", linewidth=0.7)
    # The first epochs are so far off that they would hide the rest.
    axes[0].set(ylim=(-0.15, 0.15))
    axes[1].set(yscale="log", ylim=(1e-16, 10))
    axes[2].set(ylim=(-0.012, 0.02), xlabel="Epoch")
    axes[3].set(ylim=(0.3, 0.7), xlabel="Epoch")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("outputs"))
    folder = parser.parse_args().out
    torch.manual_seed(0)
    logging.disable(logging.INFO)
    warnings.filterwarnings("ignore", module="lightning")

    logged = train(folder)
    draw(logged).savefig(picture := folder / "validation_curves.png", dpi=110)
    print(f"val_bias is first positive in epoch {logged['val_bias'].gt(0).idxmax()}.")
    print(f"val_rank_ece is negative in {logged['val_rank_ece'].lt(0).sum()} epochs.")
    print(f"The curves are in {picture}")


if __name__ == "__main__":
    main()
