"""A network with a scaler, and checks that hold on any number of ranks."""

import lightning.pytorch as pl
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.nn.functional import cross_entropy

from benchmarks.studies.study_temperature import exact_fit
from tests.lightning.models import TASK, loader, trainer
from tests.support import multiclass
from torch_rankece import CalibrationCallback, TemperatureScaler


class Scaled(pl.LightningModule):
    """Its network starts at twice the batch's logits, so the true temperature is 3."""

    def __init__(self, scaler=True):
        super().__init__()
        self.net = torch.nn.Linear(4, 4, bias=False)
        self.net.weight.data = 2 * torch.eye(4)
        self.scaler = TemperatureScaler() if scaler else torch.nn.Identity()
        self.losses = []

    def forward(self, x):
        return self.scaler(self.net(x))

    def training_step(self, batch):
        return cross_entropy(self(batch[0]), batch[1])

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        return cross_entropy(self(batch[0]), batch[1])

    def on_validation_batch_end(self, outputs, *_, **__):
        self.losses.append(outputs.item())

    def test_step(self, batch):
        self(batch[0])

    def predict_step(self, batch):
        return self(batch[0])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1, weight_decay=0.01)


def scaling(**options):
    return CalibrationCallback(**TASK, scaler="scaler", **options)


def own_temperature(model):
    x, y = multiclass(203)
    return exact_fit(x.double() @ model.net.weight.detach().double().T, y)[0]


def fit(model, *callbacks, **options):
    options = {"max_epochs": 3} | options
    run = trainer(*callbacks or [pl.Callback()], **options)
    run.fit(model, loader(64, seed=1), loader())
    return run


def check_training_and_checkpoints(folder, wrap=lambda model: model, rel=1e-4, **options):
    with_scaler, without = Scaled(), Scaled(scaler=False)
    best = ModelCheckpoint(folder, monitor="val_scaled_log_loss", save_top_k=-1)
    run = fit(wrap(with_scaler), best, scaling(), **options | {"enable_checkpointing": True})
    fit(wrap(without), **options)
    assert torch.equal(with_scaler.net.weight, without.net.weight)
    assert with_scaler.losses == without.losses
    assert with_scaler.scaler.temperature == run.callback_metrics["val_temperature"].float()

    run.strategy.barrier()
    assert len(best.best_k_models) == 3
    x, y = multiclass(203)
    for path, score in best.best_k_models.items():
        loaded = Scaled.load_from_checkpoint(path).eval()
        assert loaded.scaler.temperature.item() == pytest.approx(own_temperature(loaded), rel=rel)
        assert cross_entropy(loaded(x), y).item() == pytest.approx(score.item(), rel=rel)
