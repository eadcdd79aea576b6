"""The three ways to ask for a summary, with the function's arguments."""

import contextlib
import io

import lightning.pytorch as pl
import pytest
import torch
from torch.utils.data import DataLoader

from tests.lightning.models import trainer
from torch_rankece import CalibrationCallback, CalibrationReport, GroupReport, RobustReport
from torch_rankece.functional import calibration_summary


class Relay(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.zeros(()))

    def validation_step(self, batch):
        return batch

    def training_step(self, batch):
        return self.weight**2

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def shuffled_batches(*columns):
    """The rows in another order and in three batches, which must not change a summary."""
    order = torch.randperm(len(columns[0]), generator=torch.Generator().manual_seed(0))
    return [[x[rows] for x in columns if x is not None] for rows in order.chunk(3)]


def of_report(preds, target, groups=None, robust=False, **options):
    if groups is None:
        report = (RobustReport if robust else CalibrationReport)(**options)
    else:
        report = GroupReport(group_names=groups.unique().tolist(), robust=robust, **options)
    for batch in shuffled_batches(preds, target, groups):
        report.update(*batch)
    return report.summary()


def of_callback(preds, target, groups=None, epochs=0, key="preds", **options):
    if groups is not None:
        options |= {"group_by": "site", "group_names": groups.unique().tolist()}
    run = trainer(CalibrationCallback(summary=True, keys=["n"], **options), max_epochs=epochs)
    batches = shuffled_batches(preds, target, groups)
    loader = DataLoader(
        [dict(zip((key, "target", "site"), x, strict=False)) for x in batches], None
    )
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        run.fit(Relay(), loader, loader) if epochs else run.validate(Relay(), loader, verbose=False)
    return printed.getvalue().strip().split("\n", 1)[1]


every_way = pytest.mark.parametrize("summary", [calibration_summary, of_report, of_callback])


def classes(count, **more):
    return {"task": "multiclass", "num_classes": count, "from_logits": True, **more}
