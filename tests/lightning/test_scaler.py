"""The callback's `temperature` and `scaler`, in a real Trainer."""

import logging
import math

import lightning.pytorch as pl
import pytest
import torch
from lightning.pytorch import callbacks
from torch.utils.data import DataLoader

from tests.lightning.models import TASK, Model, expected, loader, logged, trainer
from tests.lightning.scaled_models import (
    Scaled,
    check_training_and_checkpoints,
    fit,
    own_temperature,
    scaling,
)
from tests.support import assert_same, multiclass
from torch_rankece import CalibrationCallback, TemperatureScaler
from torch_rankece.functional import fit_temperature

FIT_KEYS = ("temperature", "shift", "log_loss", "scaled_log_loss")


def fit_keys(found, name="val_{}"):
    return {name.format(key): found[key] for key in FIT_KEYS}


def holds_its_own(model):
    return model.scaler.temperature.item() == pytest.approx(own_temperature(model), rel=1e-4)


class Passing(pl.LightningModule):
    def __init__(self, **options):
        super().__init__()
        self.scaler = TemperatureScaler(**options)

    def validation_step(self, batch):
        self.scaler(batch[0])

    test_step = validation_step


def test_temperature_adds_four_keys():
    run = trainer(CalibrationCallback(**TASK, temperature=True))
    run.validate(Model(), loader(), verbose=False)
    found = fit_temperature(*multiclass(203), **TASK, from_logits=True)
    assert_same(logged(run), expected() | fit_keys(found), 1e-6)


@pytest.mark.parametrize(
    ("precision", "rel"), [("32", 1e-4), ("bf16-mixed", 1e-2), ("bf16-true", 1e-2)]
)
def test_training_is_unchanged_and_each_checkpoint_has_its_own_temperature(
    tmp_path, precision, rel
):
    check_training_and_checkpoints(tmp_path, rel=rel, precision=precision)


@pytest.mark.slow
def test_under_compile_too_and_with_no_new_graphs_in_later_epochs(tmp_path):
    epochs = []

    def compiled(model):
        def backend(graph, inputs):
            epochs.append(model.current_epoch)
            return graph.forward

        torch.compiler.reset()
        return torch.compile(model, backend=backend)

    check_training_and_checkpoints(tmp_path, compiled)
    assert epochs and set(epochs) == {0}


def test_validate_fits_and_says_so_but_test_and_predict_only_use_it(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("lightning.pytorch"), "propagate", True)
    model, run = Scaled(), trainer(scaling(), max_epochs=1)
    for _ in range(2):  # the second sees the raw model again
        with caplog.at_level(logging.INFO):
            run.validate(model, loader(), verbose=False)
        assert holds_its_own(model)
        assert_same(logged(run)["val_ece"], expected(scale=2)["val_ece"])
    assert "fitted scaler='scaler'" in caplog.text
    run.save_checkpoint("calibrated.ckpt")
    assert holds_its_own(Scaled.load_from_checkpoint("calibrated.ckpt"))

    temperature = model.scaler.temperature.item()
    run.test(model, loader(seed=5), verbose=False)
    after = expected(seed=5, scale=2 / temperature)
    assert_same(run.callback_metrics["test_brier"], after["val_brier"], 1e-6)
    logits = torch.cat(run.predict(model, loader(seed=5)))
    torch.testing.assert_close(logits, multiclass(203, seed=5)[0] * 2 / temperature)
    assert model.scaler.temperature == temperature
    run.fit(model, loader(64, seed=1), loader())
    assert holds_its_own(model) and model.scaler.temperature != temperature


def test_a_model_left_in_eval_mode_trains_as_without_the_scaler():
    models = Scaled().eval(), Scaled(scaler=False).eval()
    fit(models[0], scaling())
    fit(models[1])
    assert torch.equal(models[0].net.weight, models[1].net.weight)


def test_only_the_first_loader_fits_it():
    model = Scaled()
    trainer(scaling(keys=["n"])).validate(model, [loader(), loader(seed=3)], verbose=False)
    assert holds_its_own(model)


def test_the_sanity_check_an_exception_and_nan_leave_it_as_it_was():
    class Failing(Scaled):
        def training_step(self, batch):
            raise KeyError

    model = Failing()
    model.scaler.set({"temperature": 7, "shift": 0})
    with pytest.raises(KeyError):
        fit(model, scaling())
    x, y = multiclass(50)
    with pytest.raises(IndexError):
        trainer(scaling()).validate(model, DataLoader([(x, y), (x, y + 4)], batch_size=None))
    assert torch.equal(model.eval().scaler(x), x / 7)
    run = trainer(scaling())
    with pytest.warns(UserWarning, match="NaN"):
        run.validate(model, DataLoader([(x, y), (x * math.nan, y)], batch_size=None), verbose=False)
    assert model.scaler.temperature == 7 and run.callback_metrics["val_scaled_log_loss"].isnan()


@pytest.mark.skipif(not hasattr(callbacks, "WeightAveraging"), reason="an older Lightning")
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("use_buffers", [True, False])
def test_averaged_weights_are_saved_with_their_temperature(tmp_path, order, use_buffers):
    model, best = Scaled(), callbacks.ModelCheckpoint(tmp_path, save_top_k=-1)
    both = [scaling(), callbacks.WeightAveraging(use_buffers=use_buffers)][::order]
    fit(model, *both, best, enable_checkpointing=True)
    saved = [Scaled.load_from_checkpoint(path) for path in tmp_path.glob("*.ckpt")]
    assert len(saved) == 3 and all(map(holds_its_own, [model, *saved]))


@pytest.mark.parametrize(
    ("more", "options", "cause"),
    [
        ([callbacks.StochasticWeightAveraging(0.1, swa_epoch_start=1)], {}, "averaged weights"),
        ([], {"limit_val_batches": 0}, "No validation"),
    ],
)
def test_weights_that_were_not_validated_get_advice_that_works(more, options, cause):
    model = Scaled()
    with pytest.warns(UserWarning, match=f"{cause}.*trainer.validate"):
        fit(model, scaling(), *more, **options)
    assert not holds_its_own(model)
    trainer(scaling()).validate(model, loader(), verbose=False)
    assert holds_its_own(model)


def test_a_scaler_that_scales_nothing_is_named():
    class Bypassing(Scaled):
        def validation_step(self, batch):
            return self.net(batch[0]).sum()

        def predict_step(self, batch):
            return self.net(batch[0])

    class Dropout(Scaled):
        def on_test_start(self):
            self.train()

    class Mended(Scaled):
        def on_test_start(self):
            self.train()
            self.scaler.eval()

    with pytest.raises(ValueError, match="scaler='scaler' never ran"):
        trainer(scaling()).validate(Bypassing(), loader())
    with pytest.warns(UserWarning, match="validation_step never called"):
        trainer(scaling(output_of="net", from_logits=True)).validate(Bypassing(), loader())
    with pytest.warns(UserWarning, match="predict_step never called"):
        trainer(scaling()).predict(Bypassing(), loader())
    with pytest.warns(UserWarning, match=r"training mode.*self\.scaler\.eval\(\)"):
        trainer(scaling()).test(Dropout(), loader())
    model = Mended()
    model.scaler.set({"temperature": 2, "shift": 0})
    (found,) = trainer(scaling()).test(model, loader())
    assert found["test_brier"] == pytest.approx(expected()["val_brier"].item())


def labelled(*shape):
    x = 3 * torch.randn(shape)
    return x, torch.bernoulli((x / 2 - 1).sigmoid())


@pytest.mark.parametrize(
    ("options", "shape", "advice"),
    [
        ({"task": "multilabel", "num_labels": 3}, (300, 3), {"num_labels": 3}),
        (
            {"task": "multilabel", "num_labels": 3, "class_dim": -1},
            (300, 3, 3),
            {"num_labels": 3, "class_dim": -1},
        ),
        ({}, (300, 2), {"num_labels": 1}),
    ],
)
def test_a_scaler_that_would_misread_the_logits_gets_advice_that_works(options, shape, advice):
    data = DataLoader([labelled(*shape)], batch_size=None)
    run = trainer(CalibrationCallback(**options, robust=True, scaler="scaler"))
    wrong = {"num_labels": 3} if "class_dim" in advice else {}
    with pytest.raises(ValueError, match=", ".join(f"{k}={v}" for k, v in advice.items())):
        run.validate(Passing(**wrong), data)
    model = Passing(**advice)
    (val,), (test,) = run.validate(model, data), run.test(model, data)
    assert test["test_log_loss"] == pytest.approx(val["val_scaled_log_loss"], rel=1e-5)
    assert ("val_temperature" in val) == (not options)


def test_a_multilabel_tasks_pairs_are_logged_with_average_none():
    data, options = labelled(300, 2), {"task": "multilabel", "num_labels": 2, "average": None}
    run = trainer(CalibrationCallback(**options, scaler="scaler", class_names=["cat", "dog"]))
    run.validate(Passing(num_labels=2), DataLoader([data], batch_size=None), verbose=False)
    found = fit_temperature(*data, **options, from_logits=True)
    assert_same(run.callback_metrics["val_shift_class_dog"], found["shift"][1])
    assert_same(run.callback_metrics["val_scaled_log_loss"], found["scaled_log_loss"])


def test_bad_set_ups():
    with pytest.raises(ValueError, match="Pass scaler='scaler'"):
        trainer(CalibrationCallback(**TASK, scaler="net")).validate(Scaled(), loader())
    with pytest.raises(ValueError, match=r"Add self\.scaler = TemperatureScaler\(\)"):
        trainer(scaling()).validate(Model(), loader())
    for options, cause in (
        ({"scaler": torch.nn.Identity()}, "the name of"),
        ({"scaler": "scaler", "stages": ["test"]}, "must include 'val'"),
        ({"keys": ["scaled_log_loss"]}, "keys"),
        ({"temperature": 1.5}, "True or False"),
    ):
        with pytest.raises(ValueError, match=cause):
            CalibrationCallback(**options)


@pytest.mark.parametrize(("n", "sharpness"), [(40, 1), (5000, 2)], ids=["too little", "unlike"])
@pytest.mark.slow
def test_the_advice_to_fit_again_mends_what_poor_validation_data_left(capsys, n, sharpness):
    def summary_after_fitting_on(data):
        model, run = Passing(), trainer(scaling(summary=True))
        run.validate(model, data, verbose=False)
        run.test(model, loader(20_000, seed=5, batch_size=5000), verbose=False)
        before, after = capsys.readouterr().out.split("Calibration on the test data\n")
        assert "before the scaler" in before
        return after

    x, y = multiclass(n, seed=1)
    poor, good = DataLoader([(sharpness * x, y)], None), loader(50_000, seed=2, batch_size=5000)
    assert "Fit it again" in summary_after_fitting_on(poor)
    assert summary_after_fitting_on(good).startswith("No error")
