"""Train a small network on scikit-learn's digits, and watch its calibration epoch by epoch."""

import argparse
from pathlib import Path

import lightning as L
import torch
from lightning.pytorch.loggers import CSVLogger
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset, random_split

from torch_rankece import CalibrationCallback

COLUMNS = {
    "accuracy": ".3f",
    "rank_ece": ".5f",
    "binned_ece": ".5f",
    "ece": ".4f",
    "pvalue": ".2g",
    "pvalue_asymptotic": ".2g",
    "pvalue_finite": ".2g",
}


class Classifier(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(64, 256), nn.ReLU(), nn.Linear(256, 10))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self.network(batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor]) -> dict[str, Tensor]:
        logits = self.network(batch[0])
        self.log("val_accuracy", (logits.argmax(1) == batch[1]).float().mean())
        return {"logits": logits}  # the callback takes the labels from the batch

    def on_train_epoch_end(self) -> None:
        """Print what the callback has logged."""
        logged = self.trainer.callback_metrics
        if self.current_epoch == 0:
            print("epoch", *(f"{key:>10}" for key in COLUMNS))
        cells = (f"{logged[f'val_{k}']:>{max(len(k), 10)}{style}}" for k, style in COLUMNS.items())
        print(f"{self.current_epoch:>5}", *cells)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=5e-3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=15)
    parser.add_argument("--out", type=Path, default=Path("outputs"))
    args = parser.parse_args()
    torch.manual_seed(0)

    images, labels = load_digits(return_X_y=True)
    digits = TensorDataset(torch.tensor(images / 16).float(), torch.tensor(labels))
    train, val = random_split(digits, [0.4, 0.6])
    logger = CSVLogger(args.out, name="demo")
    trainer = L.Trainer(
        callbacks=[CalibrationCallback(task="multiclass", num_classes=10, figures=True)],
        max_epochs=args.epochs,
        devices=1,
        logger=logger,
        log_every_n_steps=10,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
    )
    trainer.fit(Classifier(), DataLoader(train, 32, shuffle=True), DataLoader(val, 256))
    diagram = Path(
        logger.log_dir, "calibration", f"val_reliability_step_{trainer.global_step - 1}.png"
    )
    print(f"A small p-value is evidence of miscalibration. The last epoch's diagram: {diagram}")


if __name__ == "__main__":
    main()
