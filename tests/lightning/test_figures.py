"""Figures reach real loggers, which write to local folders."""

import matplotlib.pyplot as plt
import pytest
from lightning.pytorch import loggers
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.lightning.models import TASK, Model, loader, trainer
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


@pytest.mark.slow
def test_wandb(tmp_path):
    wandb = pytest.importorskip("wandb")
    validate(loggers.WandbLogger(save_dir=tmp_path, offline=True))
    wandb.finish()
    wandb.teardown()
    assert len(pictures(next(tmp_path.glob("wandb/offline-run-*")))) == 2


@pytest.mark.slow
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


class TwoOptimisers(Model):
    automatic_optimization = False

    def training_step(self, batch):
        for optimizer in self.optimizers():
            optimizer.step()
        return {"logits": self.logits(batch)}

    def configure_optimizers(self):
        return [Model.configure_optimizers(self) for _ in range(2)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [(Model, {"accumulate_grad_batches": 2}), (TwoOptimisers, {"val_check_interval": 2})],
)
def test_figures_stand_at_the_step_of_the_scalars(model, options, tmp_path):
    logger = loggers.TensorBoardLogger(tmp_path)
    callback = CalibrationCallback(**TASK, figures=True, stages=["train", "val"])
    trainer(callback, logger=logger, max_epochs=2, **options).fit(model(), loader(48), loader())
    events = EventAccumulator(logger.log_dir).Reload()
    for stage in "train", "val":
        steps = [event.step for event in events.Scalars(f"{stage}_ece")]
        assert [event.step for event in events.Images(f"{stage}_reliability")] == steps
        assert len(steps) == 2
