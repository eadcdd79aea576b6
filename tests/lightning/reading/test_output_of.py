"""output_of, on a LightningModule whose steps return only a loss."""

import copy
import dataclasses
import pickle
from collections import UserDict, namedtuple
from collections.abc import Mapping
from types import SimpleNamespace

import pytest
import torch
from lightning.pytorch.callbacks import Callback
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

from tests.lightning.models import (
    TASK,
    LossOnly,
    Stepping,
    expected,
    loader,
    logged,
    our_warnings,
    tapping,
    trainer,
    validated,
)
from tests.support import assert_same, multiclass
from torch_rankece import CalibrationCallback, TemperatureScaler
from torch_rankece.functional import calibration_report, robust_report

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
@pytest.mark.slow
def test_a_model_that_was_compiled_and_run_before(compiled, name):
    torch.compiler.reset()
    model = LossOnly()
    if compiled == "module":
        model = torch.compile(model, backend="eager")
    else:
        model.network = torch.compile(model.network, backend="eager")
    fit(model, Callback())
    callback = tapping(name)
    assert_same(logged(fit(model, callback), ""), BOTH)
    with torch.compiler.set_stance("fail_on_recompile"):
        assert_same(logged(fit(model, callback), ""), BOTH)


@pytest.mark.parametrize(("name", "hooked"), [("", False), ("network", False), ("network", True)])
@pytest.mark.slow
def test_it_adds_no_graph_to_a_compiled_model(name, hooked):
    def graphs(callback):
        torch.compiler.reset()
        model, seen = LossOnly(), []
        if hooked:
            model.network.register_forward_hook(lambda module, args, output: output / 2)
        model = torch.compile(model, backend=lambda graph, inputs: seen.append(graph) or graph)
        run = trainer(callback, max_epochs=3)
        run.fit(model, loader(96, seed=1), loader(96))
        return len(seen), logged(run)

    count, found = graphs(tapping(name))
    assert count == graphs(Callback())[0] == 2  # one for training, and one for validation
    assert_same(found, expected(96, scale=0.5 if hooked else 1))


@pytest.mark.parametrize(
    ("name", "call", "scale"),
    [("network", "__call__", 0.5), ("", "__call__", 0.25), ("", "forward", 0.5)],
)
def test_it_takes_what_the_caller_got_from_forward_hooks(name, call, scale):
    model = LossOnly(call)
    for module in model, model.network:
        module.register_forward_hook(lambda module, args, output: output / 2)
    run = fit(model, tapping(name), tapping(name, name_format="other_{key}", stages=["val"]))
    assert_same(logged(run), expected(scale=scale))
    assert_same(logged(run, "other"), expected(scale=scale, name="other_{}"))
    assert len(model.network._forward_hooks) == 1 and not model.network._forward_pre_hooks


def test_a_global_hook_counts_too():
    def halve(module, args, output):
        return output / 2 if isinstance(module, torch.nn.Sequential) else None

    with torch.nn.modules.module.register_module_forward_hook(halve):
        assert_same(logged(fit(LossOnly(), tapping("network"))), expected(scale=0.5))


class Function(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.forward = function


@dataclasses.dataclass
class Record:
    logits: torch.Tensor


@pytest.mark.parametrize("with_extract", [False, True])
@pytest.mark.parametrize(
    "kind", [dict, UserDict, SimpleNamespace, Record, namedtuple("A", "logits")]
)
def test_the_step_may_change_what_holds_the_logits(kind, with_extract):
    def entry(output):
        return output["logits"] if isinstance(output, Mapping) else output.logits

    def step(net, batch):
        entry(output := net(batch[0])).div_(4)
        if isinstance(output, Mapping):
            output.clear()

    extract = (lambda output, batch: (entry(output), batch[1])) if with_extract else None
    options = {"output_of": "net", "from_logits": True, "extract": extract}
    net = Function(lambda x: kind(logits=x.clone()))
    assert_same(validated(step, [multiclass(203)], net, **options)[0], expected(name="{}"))


@pytest.mark.parametrize(
    ("memory", "change", "copies"),
    [("own", False, 0), ("own", True, 1), ("numpy", True, 1), ("shared", True, 1)],
)
def test_large_predictions_are_copied_only_if_the_step_changes_them(memory, change, copies):
    probs = torch.rand(24, 12, 10_000).mul_(9).softmax(-1)
    y = probs.argmax(-1).roll(1, 1).masked_fill(torch.arange(12) < 2, -100)
    options = {"task": "multiclass", "num_classes": 10_000, "class_dim": -1, "next_token": True}
    options |= {"ignore_index": -100}
    report = robust_report(probs[:, 2:].clone(), y[:, 2:], **options)
    array = probs.numpy() if memory == "numpy" else None
    probs = probs.share_memory_() if memory == "shared" else probs

    def step(net, batch):
        output = net(probs)["probs"]
        return output.zero_() if change else output

    run = trainer(CalibrationCallback(**options, robust=True, output_of="net"))
    batches = DataLoader([{"labels": y, "attention_mask": y != -100}], None)
    with torch.profiler.profile(profile_memory=True) as profile:
        run.validate(Stepping(step, Function(lambda x: {"probs": x})), batches, verbose=False)
    events = profile.profiler.kineto_results.events()
    assert sum(abs(probs.nbytes / 1e6 - x.nbytes() / 1e6) < 1 for x in events) == copies
    assert_same(logged(run), {f"val_{key}": value for key, value in report.items()})
    assert probs.any() != change and (array is None or not array.any())


def mixup(x):
    return 0.7 * x + 0.3 * x[torch.randperm(len(x))]


def cutmix(x):
    x[:, :2] = x.flip(0)[:, :2]
    return x


@pytest.mark.parametrize(
    ("augment", "mixes"),
    [
        (mixup, True),
        (cutmix, True),
        (lambda x: mixup(x) if torch.rand(()) < 0.5 else x, True),
        (lambda x: x + 0.01 * torch.randn_like(x), False),
        (lambda x: x.flip(1), False),
        (lambda x: x.flip(0), False),
        (lambda x: (x - x.mean(0)) / x.std(0), False),
        (lambda x: torch.nn.functional.dropout(x), False),
    ],
)
def test_a_training_step_that_mixes_its_inputs_warns(augment, mixes):
    class Augmenting(LossOnly):
        def training_step(self, batch):
            return self.loss([augment(batch[0]), batch[1]])

    with our_warnings() as texts:
        fit(Augmenting(), tapping("network"), limit_val_batches=0)
    assert ["mixup" in text and "'train' out of stages" in text for text in texts] == [True] * mixes
    if augment is mixup:
        with our_warnings() as texts:
            run = fit(Augmenting(), tapping("network", stages=["val"]))
        assert_same(logged(run, ""), expected())
        assert not texts


def watch(module, args, output):
    """A hook that can be pickled."""


def test_other_callbacks_may_copy_run_and_tap_the_model():
    class Meddling(Callback):
        def on_validation_batch_end(self, trainer, pl_module, outputs, batch, batch_idx):
            pl_module(batch[0])
            self.copies = copy.deepcopy(pl_module), pickle.loads(pickle.dumps(pl_module))

    model, meddling = LossOnly(), Meddling()
    handle = model.network.register_forward_hook(watch)
    second = tapping("network", name_format="other_{key}", stages=["val"])
    run = fit(model, meddling, tapping("network"), second)
    assert_same(logged(run, ""), BOTH | expected(name="other_{}"))
    handle.remove()
    assert_untouched(model)
    for twin in meddling.copies:
        assert twin.network.forward.__self__ is twin.network
        assert twin(torch.ones(4)).tolist() == [1] * 4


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


def test_the_advice_for_a_module_that_does_not_run_once():
    class Twice(LossOnly):
        def validation_step(self, batch):
            self.network[0](batch[0] + 1)
            return {"logits": self(batch[0])}

    options = {"stages": ["val"]}
    with pytest.raises(ValueError, match="Name another submodule, or leave output_of out"):
        fit(Twice(), tapping("network.0", **options))
    for name in "network", None:
        assert_same(logged(fit(Twice(), tapping(name, **options))), expected())


def test_a_callback_that_has_run_can_be_pickled():
    fit(LossOnly(), callback := tapping("network"))
    assert_same(logged(fit(LossOnly(), pickle.loads(pickle.dumps(callback))), ""), BOTH)


def test_the_advice_for_a_scaler_that_does_not_run_once():
    def validate(step, **options):
        model = Stepping(step, TemperatureScaler())
        run = trainer(CalibrationCallback(**TASK, scaler="net", **options))
        run.validate(model, loader(), verbose=False)
        assert_same({key: run.callback_metrics[key] for key in expected()}, expected())

    def twice(scaler, batch):
        scaler(batch[0] / 2)
        return scaler(batch[0])

    with pytest.raises(ValueError, match=r"scaler='net' never ran.*return self\.net\(logits\)"):
        validate(lambda scaler, batch: batch[0].sum())
    with pytest.raises(ValueError, match=r"ran 2 times.*Call it once.*from_logits=True with extr"):
        validate(twice)
    validate(lambda scaler, batch: scaler(batch[0]).sum())
    validate(twice, from_logits=True, extract=lambda logits, batch: (logits, batch[1]))
