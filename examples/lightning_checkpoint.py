"""Keep the best-calibrated checkpoint, with the figures and diagrams in TensorBoard.

Afterwards: tensorboard --logdir outputs/cancer
"""

import lightning as L
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset, random_split

from torch_rankece import CalibrationCallback


class LogisticRegression(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.linear = torch.nn.Linear(30, 1)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        x, y = batch
        return torch.nn.functional.binary_cross_entropy_with_logits(self.linear(x)[:, 0], y)

    def validation_step(self, batch: list[Tensor]) -> dict[str, Tensor]:
        x, y = batch
        return {"logits": self.linear(x), "target": y}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=0.01)


if __name__ == "__main__":
    L.seed_everything(0)
    features, labels = load_breast_cancer(return_X_y=True)
    data = TensorDataset(torch.tensor(scale(features)).float(), torch.tensor(labels).float())
    train, val = random_split(data, [0.5, 0.5])

    # Calibration says nothing of accuracy, so in real use watch the loss too.
    monitor = "val_multiscale_ece"
    checkpoint = ModelCheckpoint(monitor=monitor)
    trainer = L.Trainer(
        callbacks=[CalibrationCallback(figures=True), checkpoint, EarlyStopping(monitor)],
        logger=TensorBoardLogger("outputs", name="cancer"),
        max_epochs=8,
        log_every_n_steps=5,
    )
    trainer.fit(LogisticRegression(), DataLoader(train, 32, shuffle=True), DataLoader(val, 128))
    print(f"Best multiscale ECE {checkpoint.best_model_score:.5f} in {checkpoint.best_model_path}")
