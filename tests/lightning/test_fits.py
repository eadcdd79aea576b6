"""A fit stays with the weights that it was made for, or a warning says that it has not."""

import copy

import lightning.pytorch as pl
import pytest
import torch
from lightning.pytorch import callbacks
from lightning.pytorch.tuner import Tuner
from torch.utils.data import DataLoader, TensorDataset, WeightedRandomSampler

from tests.lightning.models import TASK, LossOnly, Model, loader, our_warnings, trainer
from tests.lightning.scaled_models import Scaled, fit, scaling
from tests.lightning.test_scaler import Passing, holds_its_own
from tests.support import assert_same, multiclass, python
from torch_rankece import CalibrationCallback, TemperatureScaler
from torch_rankece.functional import fit_temperature


class SwapsStateDict(pl.Callback):
    def on_validation_start(self, trainer, model):
        self.raw = copy.deepcopy(model.state_dict())
        model.load_state_dict({key: x * 0.5 for key, x in self.raw.items()})

    def on_validation_end(self, trainer, model):
        model.load_state_dict(self.raw)


class SwapsParameters(pl.Callback):
    def on_validation_start(self, trainer, model):
        model.net.weight.data /= 2

    def on_validation_end(self, trainer, model):
        model.net.weight.data *= 2


def validated_again(model):
    trainer(scaling()).validate(model, loader(), verbose=False)
    return model


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("weights_only", [False, True])
@pytest.mark.parametrize("swapper", [SwapsStateDict, SwapsParameters])
def test_weights_that_are_swapped_for_validation(tmp_path, swapper, weights_only, order):
    model, best = Scaled(), callbacks.ModelCheckpoint(tmp_path, save_weights_only=weights_only)
    with our_warnings() as texts:
        fit(model, *[swapper(), scaling()][::order], best, enable_checkpointing=True)
    assert [text.split(" other weights")[0] for text in texts] == [
        "This checkpoint has",
        "The run ends with",
    ]
    assert holds_its_own(validated_again(Scaled.load_from_checkpoint(best.best_model_path)))


def test_training_past_the_last_validation():
    with our_warnings() as texts:
        fit(Scaled(), scaling(), check_val_every_n_epoch=2)
    assert len(texts) == 1 and "The run ends with other weights" in texts[0]


def test_checkpoints_every_n_steps_warn_and_those_after_validation_do_not(tmp_path):
    options = {"val_check_interval": 2, "enable_checkpointing": True}
    with our_warnings() as texts:
        fit(
            Scaled(),
            scaling(),
            callbacks.ModelCheckpoint(tmp_path / "a", every_n_train_steps=2),
            **options,
        )
    assert len(texts) == 1 and "This checkpoint has other weights" in texts[0]
    saver = callbacks.ModelCheckpoint(tmp_path / "b", save_top_k=-1, save_last=True)
    run = fit(Scaled(), scaling(), saver, **options)
    assert all(holds_its_own(Scaled.load_from_checkpoint(x)) for x in (tmp_path / "b").iterdir())
    run.test(Scaled(), loader(), ckpt_path=next((tmp_path / "b").glob("epoch=0*")), verbose=False)


@pytest.mark.skipif(not hasattr(callbacks, "EMAWeightAveraging"), reason="an older Lightning")
@pytest.mark.parametrize("order", [1, -1])
def test_lightning_tests_the_raw_weights_of_an_averaged_checkpoint(tmp_path, order):
    both = [scaling(), callbacks.EMAWeightAveraging(decay=0.9)][::order]
    run = fit(
        model := Scaled(), *both, callbacks.ModelCheckpoint(tmp_path), enable_checkpointing=True
    )
    run.save_checkpoint("after.ckpt")
    assert holds_its_own(Scaled.load_from_checkpoint("after.ckpt"))
    with pytest.warns(UserWarning, match="made for other weights"):
        run.test(model, loader(), ckpt_path="best", verbose=False)


def test_a_checkpoint_without_the_scaler_is_validated_and_then_tested():
    plain = trainer(pl.Callback())
    plain.validate(Scaled(scaler=False), loader(), verbose=False)
    plain.save_checkpoint("old.ckpt")
    model, run = Scaled(), trainer(scaling())
    run.validate(model, loader(), ckpt_path="old.ckpt", verbose=False)
    run.test(model, loader(), ckpt_path="old.ckpt", verbose=False)
    assert holds_its_own(model)


def test_what_the_user_does_to_the_scaler_afterwards_is_saved_without_a_warning():
    run = fit(model := Scaled(), scaling())
    model.scaler.fold_into(model.net)
    run.save_checkpoint("folded.ckpt")
    run.test(model, loader(), verbose=False)
    assert run.callback_metrics["test_temperature"] == pytest.approx(1, abs=1e-4)
    assert Scaled.load_from_checkpoint("folded.ckpt").scaler.temperature == 1


@pytest.mark.parametrize("tune", ["lr_find", "scale_batch_size"])
def test_the_tuners_are_silent(tune):
    class Tuned(Scaled):
        lr, batch_size = 0.1, 8

        def train_dataloader(self):
            return loader(batch_size=self.batch_size)

        val_dataloader = train_dataloader

    options = {"num_training": 15} if tune == "lr_find" else {"max_trials": 2}
    run, model = trainer(scaling(), max_epochs=2), Tuned()
    with our_warnings() as texts:
        getattr(Tuner(run), tune)(model, **options)
        run.fit(model)
    assert not texts and holds_its_own(model)


@pytest.mark.slow
def test_validation_in_worker_processes_warns_in_the_users_own():
    script = """
from tests.lightning.models import loader, our_warnings, trainer
from tests.lightning.scaled_models import Scaled, scaling
with our_warnings() as texts:
    trainer(scaling(), strategy="ddp_notebook", devices=2).validate(Scaled(), loader())
print(texts)
"""
    assert "a Trainer that has devices=1" in python("-c", script)


def test_a_copy_made_during_a_batch_scales():
    class Copying(Scaled):
        def validation_step(self, batch):
            self.eval()
            self.copies = [copy.deepcopy(self.scaler)]
            return super().validation_step(batch, 0)

    model = Copying()
    model.scaler.set({"temperature": 2, "shift": 0})
    assert holds_its_own(validated_again(model))
    assert model.copies[0](torch.ones(1, 3)).tolist() == [[0.5] * 3]


def outside(scaler, **options):
    return CalibrationCallback(**TASK, output_of="", from_logits=True, scaler=scaler, **options)


def test_a_scaler_outside_the_model_is_fitted_and_not_applied():
    scaler, model = TemperatureScaler(num_classes=4), LossOnly()
    run = trainer(outside(scaler, class_shifts=True, average=None, class_names=list("abcd")))
    (val,), (test,) = run.validate(model, loader()), run.test(model, loader())
    expected = fit_temperature(*multiclass(203), **TASK, from_logits=True, class_shifts=True)
    assert_same(scaler.shift, expected["shift"].float(), 1e-4)
    assert val["val_shift_class_b"] == pytest.approx(expected["shift"][1].item(), 1e-4)
    assert test["test_log_loss"] == val["val_log_loss"]
    (val,) = trainer(outside(scaler, class_shifts=True)).validate(model, loader())
    assert "val_temperature" in val and not any("shift" in key for key in val)
    with pytest.raises(ValueError, match=r"class_shifts=True needs.*Scaler\(num_classes=4\)"):
        trainer(outside(TemperatureScaler(), class_shifts=True)).validate(model, loader())


def test_the_callback_gives_the_scaler_that_it_fits():
    scaler, model, named = TemperatureScaler(), Scaled(), scaling()
    assert outside(scaler).scaler is scaler and named.scaler is None
    trainer(named).validate(model, loader())
    assert named.scaler is model.scaler and named.scaler.temperature != 1


def test_folding_into_other_weights_than_were_validated_warns_and_its_advice_works():
    scaler, model = TemperatureScaler(), LossOnly()
    run, head = trainer(outside(scaler)), model.network[0]
    run.validate(model, loader(), verbose=False)
    head.weight.data *= 3  # as if another checkpoint were loaded
    with pytest.warns(UserWarning, match="belongs to other weights"):
        scaler.fold_into(head)
    run.validate(model, loader(), verbose=False)
    scaler.fold_into(head)
    assert run.test(model, loader())[0]["test_temperature"] == pytest.approx(1, abs=1e-4)


def test_the_callbacks_fit_is_refused_by_a_layer_of_another_width():
    scaler = TemperatureScaler()
    trainer(outside(scaler)).validate(LossOnly(), loader(), verbose=False)
    with pytest.raises(ValueError, match="made for 4 classes, but this Linear has 32 outputs"):
        scaler.fold_into(torch.nn.Linear(4, 32))


@pytest.mark.parametrize("casts", ["half", "bfloat16", "double", "half bfloat16", "bfloat16 half"])
def test_a_cast_is_no_change_of_weights_but_a_small_step_is(casts):
    class Wide(Scaled):
        def forward(self, x):
            return super().forward(x.to(self.net.weight.dtype))

    model, run = Wide(), trainer(scaling())
    model.other = torch.nn.Parameter(torch.randn(256) * torch.logspace(-8, 0, 256))
    run.validate(model, loader(), verbose=False)
    for cast in casts.split():
        getattr(model, cast)()
    with our_warnings() as texts:
        run.test(model, loader(), verbose=False)
        run.save_checkpoint("cast.ckpt")
    assert not texts
    model.other.data *= 1.01
    with pytest.warns(UserWarning, match="made for other weights"):
        run.test(model, loader(), verbose=False)


def test_a_scaler_that_is_a_submodule_works_as_its_name_does():
    model = Scaled()
    run = fit(model, CalibrationCallback(**TASK, scaler=model.scaler))
    assert holds_its_own(model)
    (found,) = run.test(copy.deepcopy(model), loader())
    assert found["test_temperature"] == pytest.approx(1, abs=1e-4)


def test_the_fit_uses_weights_that_the_plain_report_does_not():
    (x, y), weight = multiclass(203), torch.arange(203) % 3
    data = DataLoader([{"x": x, "labels": y, "sample_weight": weight}], None)

    class Weighted(pl.LightningModule):
        def validation_step(self, batch):
            return {"logits": batch["x"]}

    with pytest.warns(UserWarning, match="Only the temperature's fit uses the weights"):
        (found,) = trainer(CalibrationCallback(**TASK, temperature=True)).validate(Weighted(), data)
    expected = fit_temperature(x, y, sample_weight=weight, **TASK, from_logits=True)
    assert (
        found["val_temperature"] == pytest.approx(expected["temperature"].item())
        and found["val_n"] == 203
    )


def test_a_resampled_validation_warns():
    data = TensorDataset(*multiclass(203))
    resampled = DataLoader(data, 16, sampler=WeightedRandomSampler(data.tensors[1] + 1.0, 203))
    with pytest.warns(UserWarning, match="WeightedRandomSampler.*Leave the sampler out"):
        trainer().validate(Model(), resampled, verbose=False)


@pytest.mark.parametrize("place", [1, 2, -1])
def test_the_labels_are_what_is_left_of_a_batch_with_groups(place):
    (x, y), site = multiclass(203), torch.arange(203) % 2
    data = DataLoader([(x, site, y) if place == 1 else (x, y, site)], None)
    (found,) = trainer(scaling(group_by=place, group_names=["N", "S"])).validate(Passing(), data)
    expected = fit_temperature(x, y, **TASK, from_logits=True)
    assert (
        found["val_log_loss"] == pytest.approx(expected["log_loss"].item())
        and found["val_n_group_S"] == 101
    )


@pytest.mark.parametrize("returned", [lambda x: x, torch.detach, lambda x: x[:]])
def test_a_module_that_reuses_its_output_buffer_keeps_it(returned):
    class Replayed(torch.nn.Module):
        """It writes to one address, as a replayed CUDA graph does."""

        def __init__(self):
            super().__init__()
            self.out = torch.zeros(1000, 1100)
            self.address = self.out.data_ptr()

        def forward(self, x):
            assert torch._C._data_address(self.out) == self.address
            return returned(self.out.copy_(x))

    class Masking(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = Replayed()

        def validation_step(self, batch):
            self.net(batch[0])[:, 0] = 100

    y = torch.randint(1, 1100, (3000,))
    data = DataLoader(TensorDataset(20.0 * torch.nn.functional.one_hot(y, 1100), y), 1000)
    options = {"task": "multiclass", "num_classes": 1100, "from_logits": True, "keys": ["brier"]}
    (found,) = trainer(CalibrationCallback(**options, output_of="net")).validate(Masking(), data)
    assert found["val_brier"] < 1e-6
