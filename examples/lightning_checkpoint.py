"""Keep the best checkpoint, calibrated, with the figures and diagrams in TensorBoard.

Afterwards: tensorboard --logdir outputs/cancer
"""

import lightning as L
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.utils.data import DataLoader, TensorDataset, random_split

from torch_rankece import CalibrationCallback, TemperatureScaler
from torch_rankece.functional import calibration_report


class LogisticRegression(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.linear, self.scaler = torch.nn.Linear(30, 1), TemperatureScaler()

    def forward(self, x: Tensor) -> Tensor:
        return self.scaler(self.linear(x)[:, 0])

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return binary_cross_entropy_with_logits(self(batch[0]), batch[1])

    validation_step = training_step

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=0.01)


if __name__ == "__main__":
    L.seed_everything(0)
    features, labels = load_breast_cancer(return_X_y=True)
    data = TensorDataset(torch.tensor(scale(features)).float(), torch.tensor(labels).float())
    train, val, test = random_split(data, [0.3, 0.3, 0.4])

    monitor = "val_scaled_log_loss"
    best = ModelCheckpoint(monitor=monitor)
    trainer = L.Trainer(
        callbacks=[
            CalibrationCallback(scaler="scaler", figures=True),
            best,
            EarlyStopping(monitor),
        ],
        logger=TensorBoardLogger("outputs", name="cancer"),
        max_epochs=8,
        log_every_n_steps=5,
    )
    trainer.fit(LogisticRegression(), DataLoader(train, 32, shuffle=True), DataLoader(val, 128))

    # The checkpoint needs no callback. In eval mode, the model gives calibrated logits.
    model = LogisticRegression.load_from_checkpoint(best.best_model_path, map_location="cpu").eval()
    x, y = data[test.indices]
    print("  test  accuracy   loss  error in points (95% interval)")
    for name, logits in ("before", model.linear(x)[:, 0]), ("after", model(x)):
        report = calibration_report(logits, y, from_logits=True)
        error, low, high = (
            100 * report[f"multiscale_ece{x}"].sqrt() for x in ("", "_low", "_high")
        )
        accuracy, loss = (
            ((logits > 0) == y).float().mean(),
            binary_cross_entropy_with_logits(logits, y),
        )
        print(f"{name:>6} {accuracy:9.1%} {loss:6.3f} {error:5.1f} ({low:.1f} to {high:.1f})")
    print(f"A temperature of {model.scaler.temperature:.2f} is saved in {best.best_model_path}")
