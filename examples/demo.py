"""Train a small network on scikit-learn's digits, log its calibration, and calibrate it."""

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

from torch_rankece import CalibrationCallback, calibrate
from torch_rankece.functional import calibration_report, calibration_summary, compare_calibration

TASK = {"task": "multiclass", "num_classes": 10, "from_logits": True}
KEYS = "log_loss", "rank_ece", "binned_ece", "pvalue_asymptotic", "pvalue_finite", "pvalue"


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
        logged = self.trainer.callback_metrics
        cells = (f"{logged[f'val_{key}']:{max(len(key), 10)}.3g}" for key in KEYS)
        print(f"{self.current_epoch:5}", *cells, sep="  ")

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=1e-2)


def show_test_results(paths: tuple[str, str], images: Tensor, y: Tensor) -> None:
    with torch.no_grad():
        raw, calibrated = (
            Classifier.load_from_checkpoint(x, map_location="cpu")(images) for x in paths
        )
    print(f"On {len(y):,} test digits:\n\n        accuracy   loss  error in points (95% interval)")
    for name, logits in ("before", raw), ("after", calibrated):
        report = calibration_report(logits, y, **TASK)
        error, low, high = (
            100 * report[f"multiscale_ece{x}"].sqrt() for x in ("", "_low", "_high")
        )
        accuracy, loss = (logits.argmax(1) == y).float().mean(), cross_entropy(logits, y)
        print(f"{name:>6} {accuracy:9.1%} {loss:6.3f} {error:5.1f} ({low:.1f} to {high:.1f})")
    gain = compare_calibration(raw, calibrated, y, **TASK)
    print(f"\nThe squared error fell by {gain.difference:.4f} (p = {gain.pvalue:.1g}).")
    for name, logits in ("Before", raw), ("After", calibrated):
        print(f"\n{name} the calibration\n{calibration_summary(logits, y, **TASK)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=12)
    parser.add_argument("--out", type=Path, default=Path("outputs"))
    args = parser.parse_args()
    torch.manual_seed(0)
    logging.disable(logging.INFO)  # Lightning's remarks would break up the tables.
    warnings.filterwarnings("ignore", module="lightning")

    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    parts = torch.randperm(len(labels)).tensor_split([400, 800])
    # Noise makes the digits hard enough to be unsure of.
    images = (images / 16 + 0.5 * torch.randn(images.shape)).float()
    train, val, test = (TensorDataset(images[part], labels[part]) for part in parts)

    best, logger = ModelCheckpoint(monitor="val_scaled_log_loss"), CSVLogger(args.out, name="demo")
    calibration = CalibrationCallback(**TASK, output_of="network", temperature=True, figures=True)
    trainer = L.Trainer(
        callbacks=[calibration, best],
        max_epochs=args.epochs,
        devices=1,
        logger=logger,
        enable_model_summary=False,
        enable_progress_bar=False,
    )
    print(
        "The callback logs these keys on the validation data:\n\nepoch",
        *(f"{key:>10}" for key in KEYS),
        sep="  ",
    )
    val_loader = DataLoader(val, 256)
    trainer.fit(Classifier(), DataLoader(train, 32, shuffle=True), val_loader)

    epoch = torch.load(best.best_model_path, weights_only=True)["epoch"]
    print(f"\nThe best checkpoint is epoch {epoch}. calibrate says:\n")
    model = Classifier.load_from_checkpoint(best.best_model_path)
    print(calibrate(model, val_loader, **TASK), end="\n\n")
    calibrated, saver = f"{logger.log_dir}/calibrated.ckpt", L.Trainer(devices=1, logger=False)
    saver.strategy.connect(model)
    saver.save_checkpoint(calibrated)
    print(f"The calibrated model is {calibrated}, and the diagrams are beside it.")
    show_test_results((best.best_model_path, calibrated), *test.tensors)


if __name__ == "__main__":
    main()
