"""The callback with robust=True."""

import warnings

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from tests.lightning.models import TASK, Model, Visits, loader, logged, trainer, visits
from tests.support import assert_same, multiclass
from torch_rankece import CalibrationCallback, CalibrationReport
from torch_rankece.functional import robust_report


def validate(model, data, **options):
    run = trainer(CalibrationCallback(**TASK, **options))
    run.validate(model, data, verbose=False)
    return logged(run)


def test_it_takes_clusters_and_weights_from_the_batch_and_draws(tmp_path):
    data, expected = visits()
    assert_same(validate(Visits(), data, robust=True, figures=True), expected)
    assert [path.name for path in tmp_path.rglob("*.png")] == ["val_reliability_step_0.png"]


def test_the_steps_own_go_first():
    class Own(Visits):
        def validation_step(self, batch):
            return {"logits": batch["x"], "sample_weight": torch.ones(len(batch["x"]))}

    assert_same(validate(Own(), visits()[0], robust=True), visits(weighted=False)[1])


def test_a_diverged_epoch_logs_nan():
    with pytest.warns(UserWarning, match="hold NaN, so val_multiscale_ece"):
        found = validate(Model(scales=(torch.nan,)), loader(), robust=True, figures=True)
    assert len(found) == 10 and all(value.isnan() for value in found.values())


def test_without_it_the_callback_warns_once_and_the_advice_works():
    logits, y = multiclass(1200)
    images = TensorDataset(logits.view(40, 30, 4).movedim(-1, 1), y.view(40, 30))
    for model, data in (Visits(), visits()[0]), (Model(), DataLoader(images, 8)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            validate(model, data)
            found = validate(model, data, robust=True)
        assert sum("robust=True" in str(warning.message) for warning in caught) == 1
    report = robust_report(*images.tensors, from_logits=True, **TASK)
    assert_same(found, {f"val_{key}": value for key, value in report.items()})


def test_silencing_lightning_or_torchmetrics_does_not_silence_us():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", module="lightning|torchmetrics")
        validate(Visits(), visits()[0])
        CalibrationReport()(torch.rand(3, 5), torch.ones(3, 5))
    ours = [x.filename for x in caught if "robust=True" in str(x.message)]
    assert len(ours) == 2 and ours[1] == __file__


def test_two_callbacks_with_the_same_names_warn():
    run = trainer(CalibrationCallback(**TASK), CalibrationCallback(**TASK, robust=True))
    with pytest.warns(UserWarning, match="Two CalibrationCallbacks log"):
        run.validate(Model(), loader(), verbose=False)
