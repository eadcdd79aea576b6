"""Record what a release promises: its signatures, stored states, values and logged keys.

With the release installed, run `python tests/releases/record.py <its commit>`. The files that it
writes are never changed afterwards.
"""

import inspect
import io
import lzma
import sys
import typing
from functools import partial
from pathlib import Path

import lightning.pytorch as pl
import torch
from torch.utils.data import DataLoader
from torchmetrics import ClasswiseWrapper

import torch_rankece
from torch_rankece import functional, plot

TASKS = {
    "binary": {},
    "confidence": {"task": "multiclass", "num_classes": 3},
    "classwise": {"task": "multiclass", "num_classes": 3, "mode": "classwise", "average": None},
    "multilabel": {"task": "multilabel", "num_labels": 3, "ignore_index": -1},
}
TOKENS = TASKS["confidence"] | {"from_logits": True, "class_dim": -1, "next_token": True}
REQUIRED = repr(inspect.Parameter.empty)
METRICS = {
    "keys": torch_rankece.CalibrationReport,
    "unchecked keys": partial(torch_rankece.RankECE, validate_args=False),
    "grid": partial(torch_rankece.CalibrationReport, resolution=16),
    "bins": partial(torch_rankece.BinnedECE, n_bins=4),
    "edges": partial(torch_rankece.BinnedECE, n_bins=[0, 0.3, 1]),
    "folds": torch_rankece.RobustReport,
    "multiscale": torch_rankece.MultiscaleECE,
    "smooth": torch_rankece.SmoothECE,
    "diagnosis": torch_rankece.CalibrationDiagnosis,
}


def makers():
    """By name: the name of its inputs, and a function that makes the empty metric."""
    for store, kind in METRICS.items():
        for task, options in TASKS.items():
            yield f"{store}, {task}", (task, partial(kind, **options))
    for store in "unchecked keys", "bins":
        make = partial(METRICS[store], **TASKS["classwise"])
        yield f"{store}, wrapped", ("classwise", lambda make=make: ClasswiseWrapper(make()))
    yield "folds, units", ("units", partial(METRICS["folds"], n_bins=[0, 0.3, 1]))
    yield "folds, tokens", ("tokens", partial(METRICS["folds"], **TOKENS))
    yield "unchecked keys, tokens", ("tokens", partial(METRICS["unchecked keys"], **TOKENS))


def draw(name, dtype):
    """The arguments of one update."""
    if name == "tokens":
        return torch.randn(30, 6, 3).to(dtype), torch.randint(3, (30, 6))
    probs = (2 * torch.randn(60, 3)).round().to(dtype).softmax(1)
    classes = torch.multinomial(probs.sqrt(), 1)[:, 0]
    if name in ("binary", "units"):
        units = (torch.arange(60) // 2, torch.rand(60) + 0.5) if name == "units" else ()
        return probs[:, 0].clone(), (classes == 0).long(), *units
    return probs, torch.randint(-1, 2, (60, 3)) if name == "multilabel" else classes


def public_callables():
    for module in torch_rankece, functional, plot:
        for name in sorted(set(module.__all__) - {"functional"}):
            item = getattr(module, name)
            yield f"{module.__name__}.{name}", item
            for key, method in inspect.getmembers(item, inspect.isfunction):
                if key[0] != "_" and method.__module__.startswith("torch_rankece"):
                    yield f"{module.__name__}.{name}.{key}", method


def parameters(item):
    """The kind and default of each named parameter."""
    found = inspect.signature(item).parameters.values()
    named = (x for x in found if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD))
    return {x.name: [x.kind.name, repr(x.default)] for x in named}


def keywords(item):
    """The named parameters, and those that `**options: Unpack[...]` declares."""
    last = list(inspect.signature(item).parameters.values())[-1]
    declared = typing.get_args(last.annotation) if last.kind == last.VAR_KEYWORD else ()
    return [*parameters(item), *(typing.get_type_hints(declared[0]) if declared else ())]


def calls():
    """By name, each function of `(preds, target)` whose value is recorded."""
    for name in filter(str.islower, functional.__all__):
        function = getattr(functional, name)
        required = [k for k, (_, default) in parameters(function).items() if default == REQUIRED]
        if required == ["preds", "target"]:
            yield name, function
    for method in "kuiper", "kolmogorov_smirnov", "spiegelhalter":
        yield f"calibration_test, {method}", partial(functional.calibration_test, method=method)

    def compare(preds, target, **options):
        return functional.compare_calibration(preds, preds.flip(0), target, **options)

    yield "compare_calibration", compare


def value(call, task, data):
    """As a tensor, or a dict or list of them."""
    result = call(*data, **TASKS[task])
    return list(result) if isinstance(result, tuple) else result


def logged(task, data, robust):
    """What the callback logs by default."""

    class Model(pl.LightningModule):
        def validation_step(self, batch):
            return batch

    callback = torch_rankece.CalibrationCallback(**TASKS[task], robust=robust)
    quiet = {"logger": False, "enable_progress_bar": False, "accelerator": "cpu"}
    trainer = pl.Trainer(callbacks=[callback], **quiet)
    trainer.validate(Model(), DataLoader([data], batch_size=None), verbose=False)
    return dict(trainer.callback_metrics)


def load(path):
    """The robust report's states are mostly zeros, so releases that hold any are compressed."""
    stored = lzma.decompress(path.read_bytes()) if path.suffix == ".xz" else path.read_bytes()
    return torch.load(io.BytesIO(stored), weights_only=True)


if __name__ == "__main__":
    torch.manual_seed(0)
    dtypes = torch.float32, torch.float64
    inputs = {name: [draw(name, x) for x in dtypes] for name in (*TASKS, "units", "tokens")}
    states = {}
    for name, (task, make) in makers():
        for index, data in enumerate(inputs[task]):
            metric = make()
            metric.persistent(True)
            metric.update(*data)
            states[name, index] = dict(metric.state_dict()), metric.compute()
    release = {
        "signatures": {name: parameters(item) for name, item in public_callables()},
        "keywords": {name: keywords(item) for name, item in public_callables()},
        "inputs": inputs,
        "states": states,
        "values": {
            task: {name: value(call, task, inputs[task][1]) for name, call in calls()}
            for task in TASKS
        },
        "logged": {
            (task, robust): logged(task, inputs[task][0], robust)
            for task in TASKS
            for robust in (False, True)
        },
    }
    torch.save(release, buffer := io.BytesIO())
    Path(__file__).with_name(f"{sys.argv[1]}.pt.xz").write_bytes(lzma.compress(buffer.getvalue()))
