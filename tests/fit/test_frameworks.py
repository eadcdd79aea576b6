"""`calibrate` runs a model as its framework does, and says if the fit would not be saved."""

from dataclasses import dataclass
from typing import NamedTuple

import lightning.pytorch as pl
import pytest
import pytorch_lightning
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from tests.fit import models
from tests.fit.models import logits_of, perceptron
from tests.fit.support import FOUR, TEMPERATURE, batches_of, draw, overconfident, refused, untouched
from tests.lightning.models import QUIET
from torch_rankece import CalibrationWarning, calibrate

ONLY_T = {"method": "temperature", **FOUR}
RIGHT = pytest.approx(TEMPERATURE, rel=0.15)


class Steps:
    def __init__(self):
        super().__init__()
        self.net = perceptron()

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch):
        return cross_entropy(self(batch[0]), batch[1])

    def validation_step(self, batch):
        self.log("loss", self.training_step(batch))

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 1e-4)


class Hooks:
    """Each hook undoes one thing that `disguised` does, and only in this order."""

    def on_before_batch_transfer(self, batch, dataloader_idx):
        return batch[0] - 100, batch[1]

    def transfer_batch_to_device(self, batch, device, dataloader_idx):
        return batch[0].to(device) / 40, batch[1].to(device)

    def on_after_batch_transfer(self, batch, dataloader_idx):
        assert self.trainer.training != self.trainer.evaluating or self.trainer.sanity_checking
        return batch[0].flip(1) + self.trainer.training, batch[1]


class Plain(Steps, pl.LightningModule):
    pass


def disguised(model):
    x, y = overconfident(model=model)[1].dataset.tensors
    return TensorDataset(40 * x.flip(1) + 100, y)


class Data(Hooks, pl.LightningDataModule):
    def __init__(self, samples, stage="fit"):
        super().__init__()
        self.samples, self.stage, self.val, self.calls = samples, stage, None, []

    def prepare_data(self):
        self.calls.append("prepare")

    def setup(self, stage):
        self.calls.append(stage)
        self.val = self.samples if stage == self.stage else self.val

    def val_dataloader(self):
        return DataLoader(self.val, 250)

    train_dataloader = val_dataloader


def step_that_calls_the_hooks(model, batch):
    batch = model.on_before_batch_transfer(batch, 0)
    x, y = model.transfer_batch_to_device(batch, model.device, dataloader_idx=0)
    return model(x), y


@pytest.mark.parametrize("package", [pl, pytorch_lightning])
@pytest.mark.parametrize(
    "step", [None, lambda model, batch: (model(batch[0]), batch[1]), step_that_calls_the_hooks]
)
def test_a_lightning_modules_batch_hooks_are_applied(package, step):
    model = type("Hooked", (Hooks, Steps, package.LightningModule), {})()
    result = calibrate(model, DataLoader(disguised(model), 250), step=step, **ONLY_T)
    assert result.temperature == RIGHT and result.folded_into == "net.3" and model._trainer is None
    assert not vars(model).keys() & vars(Hooks).keys()


@pytest.mark.parametrize("build", [Plain, perceptron])
@pytest.mark.parametrize("stages", [["validate"], ["validate", "fit"]])
def test_a_data_module_is_set_up_and_its_hooks_are_applied(build, stages):
    model = build()
    data = Data(disguised(model), stages[-1])
    assert calibrate(model, data, **ONLY_T).temperature == RIGHT
    assert data.calls == ["prepare", *stages] and data.trainer is None


def test_the_hooks_are_those_that_a_trainer_would_take_and_its_data_is_not_split_again():
    class Overruled(Plain):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            raise AssertionError

    model, run = Overruled(), pl.Trainer(max_epochs=1, **QUIET)
    data = Data(disguised(model))
    with pytest.warns(UserWarning, match="in both"):
        run.fit(model, data)
    (validated,) = run.validate(model, data, verbose=False)
    data.calls.clear()
    for loader in data, data.val_dataloader():
        result = calibrate(model, loader, fold=False, **ONLY_T)
        assert result.before["log_loss"] == pytest.approx(validated["loss"], rel=1e-5)
    assert data.calls == ["prepare"] and run.state.stage is None


def test_a_data_module_must_give_one_validation_loader():
    model, loader = overconfident(300)
    for data, message in (
        (pl.LightningDataModule(), "no validation data"),
        (Data(loader.dataset, "test"), "no validation data"),
        (pl.LightningDataModule.from_datasets(val_dataset=[loader.dataset] * 2), "one loader"),
    ):
        with untouched(model), pytest.raises(ValueError, match=message):
            calibrate(model, data, **FOUR)


@pytest.mark.skipif(not hasattr(pl.callbacks, "WeightAveraging"), reason="an older Lightning")
def test_a_trainer_that_would_save_other_weights_is_warned_of():
    model, loader = overconfident(model=Plain())
    pl.Trainer(callbacks=pl.callbacks.WeightAveraging(), max_epochs=1, **QUIET).fit(model, loader)
    with untouched(model), pytest.raises(CalibrationWarning):  # The tests make it an error.
        calibrate(model, loader, **ONLY_T)
    calibrate(model, loader, fold=False, **ONLY_T)
    with pytest.warns(CalibrationWarning, match=r"WeightAveraging keeps.*model.state_dict\(\)"):
        assert "WeightAveraging keeps" in str(calibrate(model, loader, **ONLY_T))
    saved = Plain()
    saved.load_state_dict(model.state_dict())
    assert calibrate(saved, loader, **ONLY_T).temperature == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("method", ["temperature", "matrix"])
def test_input_that_a_validation_step_would_have_prepared_is_warned_of(method):
    model, loader = overconfident(model=nn.Linear(8, 4))
    model.weight.data *= 8
    x = loader.dataset.tensors[0]
    loader = batches_of(40 * x, draw(logits_of(model, x)))
    with pytest.warns(CalibrationWarning, match="its usual input.*step="):
        calibrate(model, loader, method=method, fold=False, **FOUR)
    result = calibrate(model, loader, step=lambda m, b: (m(b[0] / 40), b[1]), **FOUR)
    assert result.method == "none"


def test_the_progress_bar_names_the_device(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    calibrate(*overconfident(300), **ONLY_T)
    assert "Calibrating on cpu" in capsys.readouterr().err


class Pair(NamedTuple):
    x: torch.Tensor
    index: torch.Tensor


@dataclass
class Fields:
    x: torch.Tensor
    index: torch.Tensor


@pytest.mark.parametrize("kind", [Pair, Fields])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
def test_floating_inputs_get_the_models_dtype_in_any_container(kind, dtype):
    class Indexed(nn.Sequential):
        def forward(self, inputs):
            return super().forward(inputs.x[inputs.index])

    net, loader = overconfident()
    loader = [(kind(x.half(), torch.arange(len(x))), y) for x, y in loader]
    assert calibrate(Indexed(net).to(dtype), loader, **ONLY_T).temperature == RIGHT


def test_an_error_of_the_models_own_call_names_step():
    model, loader = overconfident(300)
    texts = [([["a question", "an answer"]] * len(y), y) for _, y in loader]
    with untouched(model), pytest.raises(ValueError, match=r"step=.*It raised TypeError"):
        calibrate(model, texts, **FOUR)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_scripted_frozen_and_exported_models_get_a_fit_or_a_refusal():
    model, loader = overconfident()
    x, y = loader.dataset.tensors
    raw, loader = logits_of(model, x), batches_of(x, y)
    exported = torch.export.export(model, (loader[0][0],)).module()
    for closed in torch.jit.freeze(torch.jit.script(model)), exported, nn.Sequential(exported):
        with pytest.raises(ValueError, match=r"No module with parameters ran.*as_module"):
            calibrate(closed, loader, **FOUR)
        assert calibrate(closed, loader, fold=False, **ONLY_T).temperature == RIGHT
    for convert in torch.jit.script, lambda net: torch.jit.trace(net, x):
        fresh = perceptron().eval()
        fresh.load_state_dict(model.state_dict())
        result = calibrate(scripted := convert(fresh), loader, **ONLY_T)
        torch.testing.assert_close(scripted(x), result(raw))
    by_name = [{"input": x, "labels": y}]
    assert calibrate(torch.jit.script(model), by_name, fold=False, **ONLY_T).temperature == RIGHT
    wide = torch.jit.script(perceptron(7))
    refused(wide, loader, "could not be shown", step=lambda m, b: (m(b[0])[:, :4], b[1]), **FOUR)


@pytest.mark.slow
@torch.no_grad()
def test_packed_texts_do_not_see_one_another():
    transformers = pytest.importorskip("transformers")
    settings = {"initializer_range": 0.5, **models.SMALL}
    model = models.of_transformers("LlamaForCausalLM", "LlamaConfig", **settings).eval()
    ids = torch.randint(30, (600, 1))
    for _ in range(5):
        ids = torch.cat([ids, draw(model(ids).logits[:, -1] / TEMPERATURE)[:, None]], 1)
    pack = transformers.DataCollatorWithFlattening()
    loader = [pack([{"input_ids": row} for row in rows.tolist()]) for rows in ids.split(40)]
    tokens = {"num_classes": 30, "class_dim": -1, "ignore_index": -100, "next_token": True}
    assert calibrate(model, loader, **ONLY_T | tokens).temperature == RIGHT
    assert model.config.use_cache is True


def test_the_tolerance_is_that_of_the_models_device_wherever_the_logits_are():
    class Coarse(nn.Linear):
        """Rounds as TF32 does, to ten bits."""

        def forward(self, x):
            return nn.functional.linear(x, self.weight.half().float(), self.bias)

    model, loader = overconfident(model=Coarse(8, 4))
    refused(model, loader, "were not the calibrated ones", **ONLY_T)
    model.elsewhere = nn.Linear(1, 1, device="meta")
    assert calibrate(model, loader, **ONLY_T).folded_into == ""


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
def test_on_cuda_a_step_may_return_some_logits_on_the_cpu_under_tf32(monkeypatch):
    monkeypatch.setattr(torch.backends.cuda.matmul, "allow_tf32", True)
    model, x = perceptron(8), torch.randn(4000, 8)
    loader = batches_of(x, draw(logits_of(model, x)[:, :4] / TEMPERATURE))

    def step(model, batch):
        return model(batch[0].cuda())[:, :4].cpu(), batch[1]

    assert "Only 4 of" in str(calibrate(model.cuda(), loader, step=step, **FOUR))
