"""output_of, on a LightningModule whose steps return only a loss."""

import copy
import pickle

import pytest
import torch
from lightning.pytorch.callbacks import Callback
from models import TASK, LossOnly, expected, loader, logged, tapping, trainer
from support import assert_same, multiclass
from torch.utils.checkpoint import checkpoint

from torch_rankece.functional import calibration_report

BOTH = expected() | expected(96, 1, name="train_{}")


def fit(model, *callbacks, **options):
    run = trainer(*callbacks, max_epochs=2, **options)
    run.fit(model, loader(96, seed=1), loader())
    return run


def assert_untouched(model):
    for module in model.modules():
        assert "forward" not in vars(module) and not module._forward_hooks


@pytest.mark.parametrize("call", ["__call__", "forward"])
@pytest.mark.parametrize("name", ["", "network", "network.0"])
def test_every_stage(name, call):
    model = LossOnly(call)
    run = fit(model, tapping(name))
    assert_same(logged(run, ""), BOTH)
    run.test(model, loader(), verbose=False)
    assert_same(logged(run, ""), expected(name="test_{}"))
    assert_untouched(model)


def test_mixed_precision():
    logits, y = multiclass(203)
    report = calibration_report(logits.bfloat16(), y, from_logits=True, **TASK)
    run = fit(LossOnly(), tapping("network"), precision="bf16-mixed")
    assert_same(logged(run), {f"val_{key}": value for key, value in report.items()})


@pytest.mark.parametrize(
    ("compiled", "name"),
    [("module", ""), ("module", "network"), ("network", "network"), ("network", "network.0")],
)
def test_a_model_that_was_compiled_and_run_before(compiled, name):
    torch.compiler.reset()
    model = LossOnly()
    if compiled == "module":
        model = torch.compile(model, backend="eager")
    else:
        model.network = torch.compile(model.network, backend="eager")
    fit(model, Callback())
    assert_same(logged(fit(model, tapping(name)), ""), BOTH)
    with torch.compiler.set_stance("fail_on_recompile"):
        assert_same(logged(fit(model, tapping(name)), ""), BOTH)


def test_other_callbacks_may_copy_run_and_tap_the_model():
    class Meddling(Callback):
        def on_validation_batch_end(self, trainer, pl_module, outputs, batch, batch_idx):
            pl_module(batch[0])
            self.copies = copy.deepcopy(pl_module), pickle.loads(pickle.dumps(pl_module))

    model, meddling = LossOnly(), Meddling()
    second = tapping("network", name_format="other_{key}", stages=["val"])
    run = fit(model, meddling, tapping("network"), second)
    assert_same(logged(run, ""), BOTH | expected(name="other_{}"))
    assert_untouched(model)
    for twin in meddling.copies:
        assert twin.network.forward.__self__ is twin.network


def test_activation_checkpointing_and_changes_in_place():
    class Thrifty(LossOnly):
        def forward(self, x):
            return checkpoint(self.network, x.requires_grad_(), use_reentrant=True).mul_(3)

    assert_same(logged(fit(Thrifty(), tapping("network")), ""), BOTH)


def test_extract_gets_the_output():
    class Paired(LossOnly):
        def forward(self, x):
            return None, self.network(x)

        def loss(self, batch):
            return self(batch[0])[1].sum()

    with pytest.raises(ValueError, match=r"gave a sequence of 2.*extract="):
        fit(Paired(), tapping(""))
    callback = tapping("", extract=lambda output, batch: (output[1], batch[1]))
    assert_same(logged(fit(Paired(), callback), ""), BOTH)


@pytest.mark.parametrize(
    ("name", "loss", "message"),
    [
        (
            "network",
            lambda self, batch: self(self(batch[0])).sum(),
            "ran 2 times in validation_step",
        ),
        ("network", lambda self, batch: batch[0].sum(), "never ran in validation_step"),
        ("network", lambda self, batch: None, "never ran in validation_step"),
        ("net", LossOnly.loss, r"names no submodule.*\['network'\]"),
        ("network", lambda self, batch: int("a step's own error"), "a step's own error"),
    ],
)
def test_what_goes_wrong_is_said_and_leaves_nothing_behind(name, loss, message):
    model = type("Model", (LossOnly,), {"loss": loss})()
    with pytest.raises(ValueError, match=message):
        fit(model, tapping(name))
    assert_untouched(model)


def test_batches_on_which_it_never_ran_are_left_out_with_a_warning():
    class Skipping(LossOnly):
        def validation_step(self, batch):
            return self.loss(batch) if len(batch[1]) == 16 else None

    with pytest.warns(UserWarning, match="never ran for 1 batches"):
        assert_same(logged(fit(Skipping(), tapping(""))), expected(rows=slice(192)))
