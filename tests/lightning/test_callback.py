"""The callback in a real Trainer."""

import math
import warnings
from collections import namedtuple

import pytest
import pytorch_lightning
import torch
from lightning.pytorch.callbacks import (
    Callback,
    EarlyStopping,
    ModelCheckpoint,
    OnExceptionCheckpoint,
)
from lightning.pytorch.utilities import CombinedLoader
from torch.nn.functional import one_hot
from torch.utils.data import DataLoader

from tests.lightning.models import (
    QUIET,
    TASK,
    LossOnly,
    Model,
    Steps,
    expected,
    loader,
    logged,
    our_warnings,
    trainer,
    validated,
)
from tests.support import assert_same, multiclass
from torch_rankece import CalibrationCallback, RankECE
from torch_rankece.functional import calibration_report

SCALES = (4.0, 0.7, 2.5, 3.0, 3.5)  # the second epoch is the best calibrated
Output = namedtuple("Output", ["loss", "logits"])


def validate(model, data=None, **options):
    run = trainer(CalibrationCallback(**TASK | options))
    run.validate(model, data or loader(), verbose=False)
    return dict(run.callback_metrics)


def test_every_epoch_is_logged_afresh_and_the_sanity_check_is_not():
    model = Model(scales=SCALES)
    trainer(max_epochs=2).fit(model, loader(32), loader())
    assert_same(model.history, [{}, expected(scale=4.0), expected(scale=0.7)])


def test_it_causes_no_warnings():
    def messages(callback):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            trainer(callback, max_epochs=2).fit(Model(), loader(32), loader())
        return {str(warning.message) for warning in caught}

    without = messages(Callback())
    assert messages(CalibrationCallback(**TASK, stages=("train", "val"))) <= without


def test_checkpointing_early_stopping_and_a_plateau_scheduler_act_on_it():
    class Scheduled(Model):
        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, patience=0)
            return {"optimizer": optimizer, "lr_scheduler": scheduler, "monitor": "val_rank_ece"}

    checkpoint = ModelCheckpoint(monitor="val_rank_ece")
    stopping = EarlyStopping("val_rank_ece", patience=2)
    run = trainer(
        checkpoint, stopping, CalibrationCallback(**TASK), max_epochs=5, enable_checkpointing=True
    )
    run.fit(Scheduled(scales=SCALES), loader(32), loader())
    assert "epoch=1" in checkpoint.best_model_path
    assert_same(checkpoint.best_model_score, expected(scale=0.7)["val_rank_ece"])
    assert stopping.stopped_epoch == 3
    assert run.optimizers[0].param_groups[0]["lr"] == pytest.approx(0.001)


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true"])
def test_bfloat16(precision):
    class Linear(Model):
        def logits(self, batch):
            return batch[0] @ torch.eye(4)

    run = trainer(precision=precision, max_epochs=1)
    run.fit(Linear(), loader(32), loader())
    logits, y = multiclass(203)
    report = calibration_report(logits.bfloat16(), y, from_logits=True, **TASK)
    assert_same(logged(run), {f"val_{key}": value for key, value in report.items()})


def test_a_tiny_pvalue_is_logged_whole():
    found = validate(Model(scales=(1.5,)), loader(1000))
    assert 0 < found["val_pvalue"] < 1e-60
    assert_same(found, expected(1000, scale=1.5))


def test_all_stages_and_validate_before_fit():
    run = trainer(CalibrationCallback(**TASK, stages=("train", "val", "test")), max_epochs=2)
    model = Model()
    run.validate(model, loader(50), verbose=False)
    run.fit(model, loader(100, seed=1), loader())
    assert_same(dict(run.callback_metrics), expected() | expected(100, 1, name="train_{}"))
    run.test(model, loader(70, seed=2), verbose=False)
    assert_same(dict(run.callback_metrics), expected(70, 2, name="test_{}"))


def test_several_loaders_and_checks_within_an_epoch():
    model = Model()
    trainer(max_epochs=1, val_check_interval=2).fit(model, loader(64), [loader(), loader(90, 1)])
    both = expected(name="val_{}/dataloader_idx_0") | expected(
        90, 1, name="val_{}/dataloader_idx_1"
    )
    assert_same(model.history[1:], [both, both])


@pytest.mark.slow
@pytest.mark.parametrize(
    "when",
    [
        {"every_n_train_steps": 2},
        {"save_on_train_epoch_end": False},
        {"save_on_train_epoch_end": True},
        {},
    ],
)
def test_resuming(when, tmp_path):
    def fit(*more, path=None):
        callback = CalibrationCallback(**TASK, stages=("train", "val"))
        run = trainer(
            callback, *more, max_epochs=2, val_check_interval=2, enable_checkpointing=bool(more)
        )
        model = Model(scales=SCALES)
        run.fit(model, loader(64, seed=1), loader(), ckpt_path=path)
        return run, model

    fit(ModelCheckpoint(tmp_path, save_top_k=-1, **when))
    paths = sorted(tmp_path.glob("epoch=0*"))
    assert paths
    for path in paths:
        with our_warnings() as texts:
            run, model = fit(path=path)
        assert all(text.startswith("This train epoch was resumed") for text in texts)
        assert not (texts and when.get("save_on_train_epoch_end"))  # as that warning advises
        assert_same(logged(run, ""), expected(scale=0.7) | expected(64, 1, 0.7, "train_{}"))
        assert all(past.get("val_n", 203) == 203 for past in model.history)


@pytest.mark.parametrize(
    ("returns", "options"),
    [
        (lambda logits, y: (logits.softmax(1), y), {}),
        (lambda logits, y: [logits, y], {"from_logits": True}),
        (lambda logits, y: {"preds": logits.softmax(1), "target": y}, {}),
        (lambda logits, y: {"preds": logits}, {"from_logits": True}),
        (lambda logits, y: {"probs": logits.softmax(1), "labels": y}, {"validate_args": False}),
        (lambda logits, y: {"preds": logits.argmax(1), "logits": logits}, {}),
        (lambda logits, y: Output(None, logits), {}),
        (lambda logits, y: logits, {"extract": lambda out, batch: (out.softmax(1), batch[1])}),
    ],
)
def test_what_a_step_may_return(returns, options):
    assert_same(validate(Model(returns), **options), expected())


def test_a_hugging_face_output_with_labels_in_the_batch():
    outputs = pytest.importorskip("transformers.modeling_outputs")

    class Transformer(Model):
        def validation_step(self, batch, batch_idx):
            return outputs.SequenceClassifierOutput(logits=batch["x"])

    data = [{"x": x, "labels": y} for x, y in zip(*multiclass(203), strict=True)]
    assert_same(validate(Transformer(), DataLoader(data, 16)), expected())


def test_a_later_step_may_skip_its_batch():
    model = Model(lambda logits, y: {"logits": logits} if len(y) == 16 else None)
    assert_same(validate(model), expected(rows=slice(192)))


@pytest.mark.parametrize("validate_args", [True, False])
@pytest.mark.parametrize(
    ("returns", "options", "message"),
    [
        (lambda logits, y: None, {}, r'returned \(None\).*return \{"logits"'),
        (lambda logits, y: logits.sum(), {}, "a tensor of shape.*extract="),
        (lambda logits, y: {"out": logits}, {}, r"keys \['out'\]"),
        (lambda logits, y: (logits, y), {}, "from_logits=True"),
        (lambda logits, y: {"probs": logits}, {"from_logits": True}, r"none of \('logits'"),
        (lambda logits, y: {"preds": logits.argmax(1)}, {}, "not predicted classes"),
        (lambda logits, y: {"logits": logits}, {"num_classes": 5}, r"\(N, 5, ...\)"),
        (lambda logits, y: logits, {"extract": lambda out, batch: out}, "extract must return"),
    ],
)
def test_a_mistake_raises_in_the_sanity_check(returns, options, message, validate_args):
    run = trainer(CalibrationCallback(**TASK | options, validate_args=validate_args))
    with pytest.raises(ValueError, match=message):
        run.fit(Model(returns), loader(), loader())
    assert run.global_step == 0


def test_the_advice_for_missing_labels():
    batches = [(*multiclass(203), None)]
    with pytest.raises(ValueError, match=r'no labels.*"target": y.*extract='):
        validated(lambda net, b: {"logits": b[0]}, batches)
    extract = {"extract": lambda out, b: (out["logits"], b[1]), "from_logits": True}
    found = (
        validated(lambda net, b: {"logits": b[0], "target": b[1]}, batches),
        validated(lambda net, b: {"logits": b[0]}, batches, **extract),
    )
    assert_same([figures for figures, _ in found], [expected(name="{}")] * 2)


@pytest.mark.parametrize("key", ["logits", "probs"])
def test_the_advice_for_missing_predictions(key):
    logits, y = multiclass(203)
    batches = [(logits if key == "logits" else logits.softmax(1), y)]
    with pytest.raises(ValueError, match=r'"logits": logits.*"probs" for prob.*output_of.*extract'):
        validated(lambda net, b: net(b[0]).sum(), batches)
    found = [validated(lambda net, b: {key: b[0], "target": b[1]}, batches)]
    for option in {"output_of": "net"}, {"extract": lambda out, b: b}:
        if key == "logits":
            with pytest.raises(ValueError, match="from_logits=True"):
                validated(lambda net, b: net(b[0]).sum(), batches, **option)
        option["from_logits"] = key == "logits"
        found.append(validated(lambda net, b: net(b[0]).sum(), batches, **option))
    assert_same([figures for figures, _ in found], [expected(name="{}")] * 3)


@pytest.mark.parametrize(
    "more", [{}, {"validate_args": False}, {"resolution": 64, "figures": True}]
)
def test_a_diverged_epoch_logs_nan_and_the_next_recovers(more):
    model = Model(scales=(1.0, math.nan, 1.0))
    with pytest.warns(UserWarning, match="hold NaN, so val_rank_ece"):
        trainer(CalibrationCallback(**TASK, **more), max_epochs=3).fit(model, loader(16), loader())
    assert model.history[2].keys() == expected().keys()
    assert all(value.isnan() for value in model.history[2].values())
    assert_same(model.history[3], model.history[1])


def test_keys_names_and_classes():
    options = {"mode": "classwise", "average": None}
    found = validate(Model(), keys=["ece"], name_format="{{x}}/{key}@{stage}", **options)
    each = expected(**options)["val_ece"]
    assert_same(found, {f"{{x}}/ece_class_{c}@val": each[c] for c in range(4)})


@pytest.mark.parametrize(
    "options",
    [
        {"keys": ["mce"]},
        {"stages": ["fit"]},
        {"stages": []},
        {"name_format": "{stage}"},
        {"name_format": "{key}"},
        {"name_format": "{stage}{key.__class__}"},
        {"name_format": "{stage}{key"},
        {"extract": "logits"},
        {"task": "multiclass"},
    ],
)
def test_bad_options_are_refused_at_once(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        CalibrationCallback(**options)


def test_the_other_namespace_with_two_callbacks():
    class Legacy(Steps, pytorch_lightning.LightningModule):
        pass

    first, second = (
        CalibrationCallback(**TASK),
        CalibrationCallback(**TASK, name_format="{stage}/{key}"),
    )
    for callbacks, more in (first, {}), ([first, second], expected(name="val/{}")):
        run = pytorch_lightning.Trainer(callbacks=callbacks, max_epochs=1, **QUIET)
        run.fit(Legacy(), loader(16), loader())
        assert_same(dict(run.callback_metrics), expected() | more)


@pytest.mark.parametrize("namespace", ["lightning.pytorch", "pytorch_lightning"])
def test_lightning_cli(namespace, tmp_path, monkeypatch):
    pytest.importorskip("jsonargparse")
    cli, base = pytest.importorskip(f"{namespace}.cli"), pytest.importorskip(namespace)

    class Configured(Steps, base.LightningModule):
        def __init__(self):
            super().__init__()

        def val_dataloader(self):
            return loader()

    (tmp_path / "run.yaml").write_text(
        """
        trainer:
          callbacks:
            - class_path: torch_rankece.CalibrationCallback
              init_args: {task: multiclass, num_classes: 4, stages: [val], n_bins: sqrt}
        """
    )
    monkeypatch.setattr("sys.argv", ["main.py", "validate", "--config", "run.yaml"])
    run = cli.LightningCLI(Configured, trainer_defaults=QUIET).trainer
    assert_same(logged(run), expected(n_bins="sqrt"))


def test_cycled_loaders_warn_and_the_advice_works():
    class Combined(Model):
        def training_step(self, batch):
            return super().training_step(batch[1])

    callback = CalibrationCallback(
        **TASK, stages=["train"], from_logits=True, extract=lambda out, batch: batch[0]
    )
    run = trainer(callback, max_epochs=2, limit_val_batches=0)
    with our_warnings() as texts:
        run.fit(Combined(), CombinedLoader([loader(16), loader(64)], "max_size_cycle"))
    assert len(texts) == 1 and "mode='max_size'" in texts[0]
    run = trainer(callback, max_epochs=1, limit_val_batches=0)
    run.fit(Combined(), CombinedLoader([loader(16), loader(64)], "max_size"))
    assert_same(logged(run, ""), expected(16, name="train_{}"))


def test_a_module_can_log_a_metric_itself():
    class Logging(Model):
        def __init__(self):
            super().__init__(scales=SCALES)
            self.metric = RankECE(from_logits=True, **TASK)

        def validation_step(self, batch, batch_idx):
            self.metric(self.logits(batch), batch[1])
            self.log("val_rank_ece", self.metric, on_step=True, on_epoch=True)

    run = trainer(Callback(), max_epochs=2)
    run.fit(Logging(), loader(16), loader())
    assert_same(run.callback_metrics["val_rank_ece_epoch"], expected(scale=0.7)["val_rank_ece"])


@pytest.mark.parametrize("key", ["target", "labels", "targets", "label", "y", "y_true", "gt"])
def test_the_steps_own_labels_go_before_the_batchs(key):
    model = Model(lambda logits, y: {"logits": logits.flip(1), key: 3 - y})
    assert validate(model)["val_ece"] == pytest.approx(float(expected()["val_ece"]), abs=1e-7)


@pytest.mark.parametrize("returns", [lambda logits, y: None, lambda logits, y: logits.sum()])
def test_a_step_without_predictions_is_pointed_to_output_of(returns):
    with pytest.raises(ValueError, match="output_of"):
        validate(Model(returns))


@pytest.mark.parametrize("options", [{}, {"extract": lambda out, batch: (out["probs"], batch[1])}])
def test_a_loader_whose_step_returns_nothing_is_skipped(options):
    class Picky(Model):
        def validation_step(self, batch, batch_idx, dataloader_idx):
            return {"probs": batch[0].softmax(1)} if dataloader_idx else None

    found = validate(Picky(), [loader(50, seed=1), loader()], **options)
    assert_same(found, expected(name="val_{}/dataloader_idx_1"))
    with pytest.raises(ValueError, match="output_of"):
        validate(Model(lambda logits, y: None), [loader(), loader()], **options)


@pytest.mark.parametrize("stage", ["train", "val"])
def test_an_epoch_that_was_resumed_half_way_says_so(stage, tmp_path):
    class Interrupted(Model):
        def logits(self, batch):
            if self.training == (stage == "train") and len(batch[1]) < 16:
                raise RuntimeError("out of time")
            return batch[0]

    with pytest.raises(RuntimeError, match="out of time"):
        trainer(OnExceptionCheckpoint(tmp_path, "half"), enable_checkpointing=True).fit(
            Interrupted(), loader(), loader()
        )
    run = trainer(CalibrationCallback(**TASK, stages=[stage]), max_epochs=2)
    with pytest.warns(UserWarning, match=f"{stage} epoch was resumed after 12 batches") as caught:
        run.fit(Model(), loader(), loader(), ckpt_path=tmp_path / "half.ckpt")
    assert sum("was resumed after" in str(warning.message) for warning in caught) == 1
    assert run.callback_metrics[f"{stage}_n"] == 203  # the next epoch is whole again


def test_a_module_that_holds_a_metric_can_be_scripted():
    model = LossOnly()
    model.metric = RankECE()
    assert model.to_torchscript()(torch.ones(4)).tolist() == [1] * 4


def test_a_step_that_fetches_ahead_must_return_its_labels():
    class Ahead(Model):
        held = None

        def validation_step(self, dataloader_iter):
            batch = self.held or next(dataloader_iter)[0]
            self.held = next(dataloader_iter)[0]
            return self.returns(*batch)

    with pytest.warns(UserWarning, match='one batch at a time.*"target"'):
        validate(Ahead(), loader(64))
    found = validate(Ahead(lambda logits, y: {"logits": logits, "target": y}), loader(64))
    assert_same(found, expected(64, rows=slice(48)))


def test_a_warning_about_the_values_comes_once():
    z = multiclass(64)[0].softmax(1)
    batches = [(x, one_hot(x.argmax(1), 4)) for x in z.split(16)]
    options = {"task": "binary", "num_classes": None, "robust": True}
    texts = validated(lambda net, b: b, batches, **options)[1]
    assert len(texts) == 1 and "one-hot" in texts[0]


@pytest.mark.parametrize("validate_args", [True, False])
def test_probabilities_under_the_key_logits_warn_once(validate_args):
    def run(key):
        return validated(
            lambda net, b: {key: b[0].softmax(1)}, [*loader()], validate_args=validate_args
        )

    texts = run("logits")[1]
    assert len(texts) == 1 and "'probs'" in texts[0]
    found, texts = run("probs")
    assert_same(found, expected(name="{}"))
    assert not texts


def test_real_logits_in_validation_do_not_excuse_probabilities_in_testing():
    run = trainer()
    run.validate(Model(), loader(), verbose=False)
    with pytest.warns(UserWarning, match="probabilities") as caught:
        for _ in range(2):
            run.test(Model(lambda x, y: {"logits": x.softmax(1)}), loader(), verbose=False)
    assert sum("probabilities" in str(x.message) for x in caught) == 1
