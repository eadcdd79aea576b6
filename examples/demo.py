"""Train a small network on scikit-learn's digits, and fold a fit into its best checkpoint."""

import argparse
import logging
import warnings
from pathlib import Path

import lightning as L
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from torch_rankece import CalibrationCallback, TemperatureScaler
from torch_rankece.functional import calibration_report, calibration_summary, compare_calibration

TASK = {"task": "multiclass", "num_classes": 10, "from_logits": True}


class Classifier(L.LightningModule):
    """An ordinary model, which knows nothing of calibration."""

    def __init__(self) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(64, 256), nn.ReLU(), nn.Linear(256, 10))

    def forward(self, images: Tensor) -> Tensor:
        return self.network(images)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return cross_entropy(self(batch[0]), batch[1])

    validation_step = training_step

    def on_train_epoch_end(self) -> None:
        """Print what the callback has logged."""
        x = self.trainer.callback_metrics
        print(
            f"{self.current_epoch:5} {x['val_log_loss']:7.3f} {x['val_temperature']:12.2f} "
            f"{x['val_scaled_log_loss']:12.3f} {100 * x['val_multiscale_ece'].sqrt():16.1f}"
        )

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=1e-2)


def show_test_results(paths: tuple[str, str], images: Tensor, y: Tensor) -> None:
    with torch.no_grad():
        raw, scaled = (
            Classifier.load_from_checkpoint(x, map_location="cpu")(images) for x in paths
        )
    print(f"On {len(y):,} test digits:\n\n        accuracy   loss  error in points (95% interval)")
    for name, logits in ("before", raw), ("after", scaled):
        report = calibration_report(logits, y, **TASK)
        error, low, high = (
            100 * report[f"multiscale_ece{x}"].sqrt() for x in ("", "_low", "_high")
        )
        accuracy, loss = (logits.argmax(1) == y).float().mean(), cross_entropy(logits, y)
        print(f"{name:>6} {accuracy:9.1%} {loss:6.3f} {error:5.1f} ({low:.1f} to {high:.1f})")
    gain = compare_calibration(raw, scaled, y, **TASK)
    print(f"\nThe squared error fell by {gain.difference:.4f} (p = {gain.pvalue:.1g}).")
    for name, logits in ("Before", raw), ("After", scaled):
        print(f"\n{name} scaling\n{calibration_summary(logits, y, **TASK)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=12)
    parser.add_argument("--out", type=Path, default=Path("outputs"))
    args = parser.parse_args()
    torch.manual_seed(0)
    logging.disable(logging.INFO)  # Lightning's remarks would break up the tables
    warnings.filterwarnings("ignore", module="lightning")

    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    parts = torch.randperm(len(labels)).tensor_split([400, 800])
    # Noise makes the digits hard enough to be unsure of.
    images = (images / 16 + 0.5 * torch.randn(images.shape)).float()
    train, val, test = (TensorDataset(images[part], labels[part]) for part in parts)

    best, logger = ModelCheckpoint(monitor="val_scaled_log_loss"), CSVLogger(args.out, name="demo")
    scaler = TemperatureScaler()
    calibration = CalibrationCallback(**TASK, output_of="network", scaler=scaler, figures=True)
    trainer = L.Trainer(
        callbacks=[calibration, best],
        max_epochs=args.epochs,
        devices=1,
        logger=logger,
        enable_model_summary=False,
        enable_progress_bar=False,
    )
    print("On the validation data:\n\nepoch    loss  temperature  scaled loss  error in points")
    model, val_loader = Classifier(), DataLoader(val, 256)
    trainer.fit(model, DataLoader(train, 32, shuffle=True), val_loader)

    trainer.validate(model, val_loader, ckpt_path="best", verbose=False)  # fits the best weights
    epoch = torch.load(best.best_model_path, weights_only=True)["epoch"]
    print(
        f"\nThe best checkpoint is epoch {epoch}, with a temperature of {scaler.temperature:.2f}."
    )
    scaler.fold_into(model.network[-1])
    calibrated = f"{logger.log_dir}/calibrated.ckpt"
    trainer.save_checkpoint(calibrated)
    print(f"The calibrated model is {calibrated}, and the diagrams are beside it.")
    show_test_results((best.best_model_path, calibrated), *test.tensors)


if __name__ == "__main__":
    main()
