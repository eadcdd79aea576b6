"""Train a network until it is overconfident, watch the logged keys show it, and calibrate it."""

import argparse
import logging
import warnings
from pathlib import Path

import lightning as L
import torch
from lightning.pytorch.loggers import CSVLogger
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from torch_rankece import CalibrationCallback, calibrate
from torch_rankece.functional import calibration_summary, calibration_table

TASK = {"task": "multiclass", "num_classes": 10, "from_logits": True}
KEYS = "val_bias", "val_rms_ece", "val_rank_ece", "val_pvalue"
SHOWN_EPOCHS = 1, 2, 4, 8, 16, 32


class Classifier(L.LightningModule):
    """An ordinary model, which knows nothing of calibration."""

    def __init__(self) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))

    def forward(self, images: Tensor) -> Tensor:
        return self.network(images)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return cross_entropy(self(batch[0]), batch[1])

    validation_step = training_step

    def on_train_epoch_end(self) -> None:
        """Print what the callback has logged."""
        if (epoch := self.current_epoch + 1) in SHOWN_EPOCHS:
            bias, error, rank_ece, p = (self.trainer.callback_metrics[key] for key in KEYS)
            pvalue = f"{p:.1g}" if p > 1e-300 else "< 1e-300"
            print(f"{epoch:5} {bias:+12.3f} {error:12.3f} {rank_ece:12.4f} {pvalue:>12}")

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=0.01)


def noisy_digits(n: int) -> TensorDataset:
    """Draw n of scikit-learn's digits at random, each with noise that can make it hard to read."""
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    drawn = torch.randint(len(labels), (n,))
    return TensorDataset(images[drawn].float() / 16 + 0.25 * torch.randn(n, 64), labels[drawn])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("outputs"))
    args = parser.parse_args()
    torch.manual_seed(args.seed)
    logging.disable(logging.INFO)  # Lightning's remarks would break up the table.
    warnings.filterwarnings("ignore", module="lightning")
    train, val = DataLoader(noisy_digits(1000), 100, True), DataLoader(noisy_digits(10_000), 2500)
    images, labels = noisy_digits(2000).tensors

    print("1. A network learns to read noisy digits. A bias above 0 is overconfidence.")
    print("epoch", *(f"{key:>12}" for key in KEYS))
    model, logger = Classifier(), CSVLogger(args.out, name="demo")
    trainer = L.Trainer(
        callbacks=[CalibrationCallback(**TASK, output_of="network")],
        max_epochs=SHOWN_EPOCHS[-1],
        devices=1,
        logger=logger,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
    )
    trainer.fit(model, train, val)
    before = model(images).detach()

    print("\n2. calibrate(model, validation_loader) mends its weights.")
    print(calibrate(model, val, **TASK))
    path, shipped = Path(logger.log_dir, "calibrated.pt"), Classifier()
    torch.save(model.state_dict(), path)
    shipped.load_state_dict(torch.load(path))
    after = shipped(images).detach()

    print(f"\n3. The test data checks the saved model, {path}.")
    for row in calibration_table({"before": before, "after": after}, labels, **TASK):
        print(
            f"{row['model']:>6}: accuracy {row['accuracy']:.1%}, log loss {row['log_loss']:.3f}, "
            f"ECE {row['ece']:.1%}, p-value of being calibrated {row['pvalue']:.1g}"
        )
    print(calibration_summary(after, labels, **TASK))


if __name__ == "__main__":
    main()
