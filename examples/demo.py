"""Train a small network on scikit-learn's digits, watch its calibration, and fit a temperature."""

import argparse
import math
from pathlib import Path

import lightning as L
import torch
from lightning.pytorch.loggers import CSVLogger
from scipy.optimize import minimize_scalar
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from torch_rankece import CalibrationCallback
from torch_rankece.functional import calibration_report, compare_calibration

TASK = {"task": "multiclass", "num_classes": 10, "from_logits": True}
HEADER = f"{'':>7} accuracy multiscale_ece  error in points (95%)    bias   pvalue"


class Classifier(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(64, 256), nn.ReLU(), nn.Linear(256, 10))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return cross_entropy(self.network(batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor]) -> None:
        self.log("val_accuracy", (self.network(batch[0]).argmax(1) == batch[1]).float().mean())

    def on_train_epoch_end(self) -> None:
        """Print what the callback has logged."""
        logged = {key.removeprefix("val_"): x for key, x in self.trainer.callback_metrics.items()}
        if self.current_epoch == 0:
            print(HEADER.replace(" " * 7, "  epoch", 1))
        print(row(self.current_epoch, logged))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=3e-3)


def row(name: object, x: dict[str, Tensor]) -> str:
    """The square root of the squared error, times 100, is in points of probability."""
    error, low, high = (100 * x[f"multiscale_ece{end}"].sqrt() for end in ("", "_low", "_high"))
    return (
        f"{name:>7} {x['accuracy']:8.3f} {x['multiscale_ece']:14.5f} "
        f"{error:7.1f} ({low:4.1f} to {high:4.1f}) {x['bias']:+7.3f} {x['pvalue']:8.1g}"
    )


def recalibrate(network: nn.Module, held_out: TensorDataset, val: TensorDataset) -> None:
    with torch.no_grad():
        (fit, fit_y), (logits, y) = ((network(x.tensors[0]), x.tensors[1]) for x in (held_out, val))
    best = minimize_scalar(lambda t: float(cross_entropy(fit / math.exp(t), fit_y)), bounds=(-3, 3))
    temperature = math.exp(best.x)
    print(
        f"\nA temperature of {temperature:.2f}, fitted on {len(fit_y)} held-out digits:\n{HEADER}"
    )
    accuracy = {"accuracy": (logits.argmax(1) == y).float().mean()}
    for name, scores in ("before", logits), ("after", logits / temperature):
        print(row(name, calibration_report(scores, y, **TASK) | accuracy))
    gain = compare_calibration(logits, logits / temperature, y, **TASK)
    print(
        f"Squared error, before less after: {gain.difference:.4f} "
        f"({gain.low:.4f} to {gain.high:.4f}), p = {gain.pvalue:.1g}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=14)
    parser.add_argument("--out", type=Path, default=Path("outputs"))
    args = parser.parse_args()
    torch.manual_seed(0)

    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    images = (images / 16 + 0.5 * torch.randn(images.shape)).float()  # hard enough to be unsure of
    parts = torch.randperm(len(labels)).tensor_split([400, 650])
    train, held_out, val = (TensorDataset(images[part], labels[part]) for part in parts)
    model, logger = Classifier(), CSVLogger(args.out, name="demo")
    trainer = L.Trainer(
        callbacks=[CalibrationCallback(**TASK, output_of="network", figures=True)],
        max_epochs=args.epochs,
        devices=1,
        logger=logger,
        log_every_n_steps=10,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
    )
    trainer.fit(model, DataLoader(train, 32, shuffle=True), DataLoader(val, 256))
    print("A positive bias is overconfidence. A small p-value is evidence of miscalibration.")
    recalibrate(model.network.cpu(), held_out, val)
    diagram = Path(
        logger.log_dir, "calibration", f"val_reliability_step_{trainer.global_step - 1}.png"
    )
    print(f"\nThe last epoch's diagram: {diagram}")


if __name__ == "__main__":
    main()
