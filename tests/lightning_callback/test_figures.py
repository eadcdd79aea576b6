"""Figures reach real loggers, which write to local folders."""

import matplotlib.pyplot as plt
import pytest
from lightning.pytorch import loggers
from models import TASK, Model, loader, trainer
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch_rankece import CalibrationCallback


def validate(logger, **options):
    callback = CalibrationCallback(**TASK, figures=True, **options)
    trainer(callback, logger=logger).validate(Model(), loader(), verbose=False)
    assert not plt.get_fignums()


def pictures(folder):
    found = sorted(folder.rglob("*.png"))
    assert all(plt.imread(path).std() > 0.05 for path in found)  # not blank
    return [path.name for path in found]


def test_tensorboard(tmp_path):
    logger = loggers.TensorBoardLogger(tmp_path)
    validate(logger)
    tags = EventAccumulator(logger.log_dir).Reload().Tags()
    assert sorted(tags["images"]) == ["val_cumulative", "val_reliability"]
    assert "val_rank_ece" in tags["scalars"]


def test_wandb(tmp_path):
    wandb = pytest.importorskip("wandb")
    validate(loggers.WandbLogger(save_dir=tmp_path, offline=True))
    wandb.finish()
    wandb.teardown()
    assert len(pictures(next(tmp_path.glob("wandb/offline-run-*")))) == 2


def test_mlflow(tmp_path):
    pytest.importorskip("mlflow")
    logger = loggers.MLFlowLogger(tracking_uri=(tmp_path / "runs").as_uri())
    validate(logger)
    assert pictures(tmp_path / "runs") == [
        "val_cumulative_step_0.png",
        "val_reliability_step_0.png",
    ]
    assert logger.experiment.get_run(logger.run_id).data.metrics["val_n"] == 203


def test_without_a_logger(tmp_path):
    validate(False)
    assert len(pictures(tmp_path / "calibration")) == 2


def test_a_name_is_never_a_path(tmp_path):
    validate(loggers.CSVLogger(tmp_path, version=0), name_format="../../{stage}/*{key}")
    names = pictures(tmp_path / "lightning_logs/version_0/calibration")
    assert (
        names == pictures(tmp_path) == ["_val_cumulative_step_0.png", "_val_reliability_step_0.png"]
    )
