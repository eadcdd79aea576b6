"""Train a small segmentation network, and test its calibration with the image as the unit."""

import argparse
from pathlib import Path

import lightning as L
import torch
from lightning.pytorch.loggers import CSVLogger
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torch_rankece import CalibrationCallback
from torch_rankece.functional import calibration_test

SIDE = 24


def discs(count: int) -> TensorDataset:
    """Noisy images of a disc. Each image's mask is drawn a little too wide or too narrow."""
    centre, radius = 6 + 12 * torch.rand(count, 2, 1, 1), 3 + 4 * torch.rand(count, 1, 1, 1)
    grid = torch.stack(torch.meshgrid(torch.arange(SIDE), torch.arange(SIDE), indexing="ij"))
    inside = radius - (grid - centre).norm(dim=1, keepdim=True)
    images = (inside / 2).sigmoid() + 0.3 * torch.randn_like(inside)
    return TensorDataset(images, (inside > torch.randn_like(radius)).float())


class Segmenter(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.network = nn.Sequential(
            nn.Conv2d(1, 8, 5, padding=2),
            nn.ReLU(),
            nn.Conv2d(8, 8, 5, padding=2),
            nn.ReLU(),
            nn.Conv2d(8, 1, 1),
        )

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.binary_cross_entropy_with_logits(self.network(batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor]) -> None:
        self.log("val_loss", self.training_step(batch))

    def on_train_epoch_end(self) -> None:
        x = {
            key.removeprefix("val_"): value for key, value in self.trainer.callback_metrics.items()
        }
        error, low, high = (100 * x[f"multiscale_ece{end}"].sqrt() for end in ("", "_low", "_high"))
        print(
            f"epoch {self.current_epoch}: loss {x['loss']:.3f}, error {error:.1f} points "
            f"({low:.1f} to {high:.1f}), p = {x['pvalue']:.2g} on {x['n']:,.0f} pixels"
        )

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=5e-3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=6)
    parser.add_argument("--out", type=Path, default=Path("outputs"))
    args = parser.parse_args()
    torch.manual_seed(0)

    model, train, val = Segmenter(), discs(800), discs(150)
    logger = CSVLogger(args.out, name="segmentation")
    calibration = CalibrationCallback(
        robust=True, output_of="network", from_logits=True, figures=True
    )
    trainer = L.Trainer(
        callbacks=[calibration],
        max_epochs=args.epochs,
        devices=1,
        logger=logger,
        log_every_n_steps=10,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
    )
    trainer.fit(model, DataLoader(train, 32, shuffle=True), DataLoader(val, 50))

    images, masks = val.tensors
    naive = calibration_test(
        model.network.cpu()(images).flatten(), masks.flatten(), from_logits=True
    )
    print(f"Taking the pixels to be independent would give p = {naive.pvalue:.2g}.")
    print(f"The reliability diagrams: {Path(logger.log_dir, 'calibration')}")


if __name__ == "__main__":
    main()
