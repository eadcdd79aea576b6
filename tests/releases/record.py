"""Record what a release promises: its signatures, stored states, values and logged keys.

With the release installed, run `python tests/releases/record.py <its commit>`. The files that it
writes are never changed afterwards.
"""

import dataclasses
import inspect
import io
import lzma
import pickle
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
from torch_rankece._inputs.options import Options

TASKS = {
    "binary": {},
    "confidence": {"task": "multiclass", "num_classes": 3},
    "classwise": {"task": "multiclass", "num_classes": 3, "mode": "classwise", "average": None},
    "multilabel": {"task": "multilabel", "num_labels": 3, "ignore_index": -1},
}
TOKENS = TASKS["confidence"] | {"from_logits": True, "class_dim": -1, "next_token": True}
QUIET = {"logger": False, "enable_progress_bar": False, "accelerator": "cpu"}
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
    "temperature": torch_rankece.TemperatureFit,
    "selective": partial(torch_rankece.SelectiveReport, max_risk=0.5),
}
METHODS = "none", "shift", "temperature", "temperature_shift", "spline", "matrix"
GROUP_NAMES = ["north", "south/east"]
GROUP_STATES = {"keys": {}, "grid": {"resolution": 16}, "folds": {"robust": True}}
GROUP_TASKS = {name: TASKS[name] | {"average": "macro"} for name in TASKS}
# A scaler's options, the fit that it holds, and the shape of the logits that it is given.
SCALERS = {
    "one column": ({}, {"temperature": 1.5, "shift": -0.5}, (5,)),
    "two columns": ({}, {"temperature": 1.5, "shift": -0.5}, (5, 2, 3)),
    "two columns last": ({"class_dim": -1}, {"temperature": 1.5, "shift": -0.5}, (5, 3, 2)),
    "classes": ({}, {"temperature": 2.5, "shift": 0}, (5, 3)),
    "one label": ({"num_labels": 1}, {"temperature": 0.5, "shift": 1}, (5, 2)),
    "labels": ({"num_labels": 3}, {"temperature": [1, 2, 3], "shift": [0, 1, -1]}, (5, 3, 4)),
    "class shifts": ({"num_classes": 3}, {"temperature": 2, "shift": [0, 1, -1]}, (5, 3, 4)),
}
# The callback's options beyond the task's, by a name for the run.
CALLBACKS = {
    "temperature": {"temperature": True},
    "scaler": {"scaler": "scaler"},
    "class shifts": {"scaler": "scaler", "class_shifts": True},
    "groups": {"group_by": "site", "group_names": GROUP_NAMES, "average": "macro"},
    "robust groups": {
        "group_by": "site",
        "group_names": GROUP_NAMES,
        "average": "macro",
        "robust": True,
    },
    "names": {"name_format": "{stage}/{key}", "keys": ["bias", "pvalue"], "summary": True},
}


def makers():
    """By name: the name of its inputs, and a function that makes the empty metric."""
    for store, kind in METRICS.items():
        for task, options in TASKS.items():
            if takes(store, task):
                yield f"{store}, {task}", (task, partial(kind, **options))
    for store in "unchecked keys", "bins":
        make = partial(METRICS[store], **TASKS["classwise"])
        yield f"{store}, wrapped", ("classwise", lambda make=make: ClasswiseWrapper(make()))
    yield "folds, units", ("units", partial(METRICS["folds"], n_bins=[0, 0.3, 1]))
    yield "folds, tokens", ("tokens", partial(METRICS["folds"], **TOKENS))
    yield "unchecked keys, tokens", ("tokens", partial(METRICS["unchecked keys"], **TOKENS))
    yield "temperature, tokens", ("tokens", partial(METRICS["temperature"], **TOKENS))
    yield "temperature, weights", ("weights", METRICS["temperature"])
    shifts = partial(METRICS["temperature"], class_shifts=True)
    yield "class shifts, confidence", ("confidence", partial(shifts, **TASKS["confidence"]))
    yield "class shifts, tokens", ("tokens", partial(shifts, **TOKENS))
    for store, state in GROUP_STATES.items():
        for task, options in GROUP_TASKS.items():
            make = partial(torch_rankece.GroupReport, group_names=GROUP_NAMES, **state, **options)
            yield f"{store} in groups, {task}", (f"{task} in groups", make)


def draw(name, dtype):
    """The arguments of one update."""
    if name == "tokens":
        logits = torch.randn(30, 6, 3)
        return logits.to(dtype), (logits + torch.randn(30, 6, 3)).argmax(2).roll(1, 1)
    if name == "weights":
        return *draw("binary", dtype), torch.rand(60) + 0.5
    if name.endswith(" in groups"):
        return *draw(name.removesuffix(" in groups"), dtype), torch.arange(60) % 2
    probs = (2 * torch.randn(60, 3)).round().to(dtype).softmax(1)
    classes = torch.multinomial(probs.sqrt(), 1)[:, 0]
    if name in ("binary", "units"):
        units = (torch.arange(60) // 2, torch.rand(60) + 0.5) if name == "units" else ()
        return probs[:, 0].clone(), (classes == 0).long(), *units
    if name == "multilabel":
        return probs, torch.bernoulli(probs.sqrt()).long().masked_fill(torch.rand(60, 3) < 0.1, -1)
    return probs, classes


def public_callables():
    for module in torch_rankece, functional, plot:
        for name in sorted(set(module.__all__) - {"functional", "CalibrationWarning"}):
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


def shared_defaults():
    """Those of the options that a signature leaves to `**options`, as the package has them."""
    return {field.name: field.default for field in dataclasses.fields(Options)}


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
        # The summary's words may change, and a Calibration is recorded as its dict.
        is_special = name in ("calibration_summary", "fit_calibration")
        if required == ["preds", "target"] and not is_special:
            yield name, function
    for method in "kuiper", "kolmogorov_smirnov", "spiegelhalter":
        yield f"calibration_test, {method}", partial(functional.calibration_test, method=method)

    def compare(preds, target, **options):
        return functional.compare_calibration(preds, preds.flip(0), target, **options)

    yield "compare_calibration", compare

    def table(preds, target, **options):
        models = {"a": preds, "b": preds.flip(0)}
        return functional.calibration_table(models, target, **options | {"average": "macro"})

    yield "calibration_table", table


def takes(name, task):
    """A selective report needs a task with a single answer."""
    return not name.startswith("selective") or task in ("binary", "confidence")


def value(call, task, data):
    """As a tensor, or a dict or list of them."""
    result = call(*data, **TASKS[task])
    if isinstance(result, list):  # a table, whose strings are left out
        return [{key: x for key, x in row.items() if isinstance(x, float)} for row in result]
    return list(result) if isinstance(result, tuple) else result


def logged(task, data, robust):
    """What the callback logs by default."""

    class Model(pl.LightningModule):
        def validation_step(self, batch):
            return batch

    callback = torch_rankece.CalibrationCallback(**TASKS[task], robust=robust)
    trainer = pl.Trainer(callbacks=[callback], **QUIET)
    trainer.validate(Model(), DataLoader([data], batch_size=None), verbose=False)
    return dict(trainer.callback_metrics)


def group_value(task, data):
    return functional.group_report(*data, group_names=GROUP_NAMES, **GROUP_TASKS[task])


def logged_with(name, task, data):
    """What a validation and then a test log with these options, and the model's state."""
    probs, target, site = data
    logits = probs.log() if TASKS[task].get("task") == "multiclass" else probs.logit()
    sizes = "num_labels", *(["num_classes"] if "class_shifts" in CALLBACKS[name] else [])

    class Model(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.scaler = torch_rankece.TemperatureScaler(**{x: TASKS[task].get(x) for x in sizes})

        def validation_step(self, batch):
            return {"logits": self.scaler(batch["x"])}

        test_step = validation_step

    classes = {"class_names": ["no", "yes"] if task == "binary" else ["cat", "dog", "red fox"]}
    callback = torch_rankece.CalibrationCallback(**TASKS[task] | classes | CALLBACKS[name])
    trainer, model, found = pl.Trainer(callbacks=[callback], **QUIET), Model(), {}
    loader = DataLoader([{"x": logits, "labels": target, "site": site}], batch_size=None)
    for run in trainer.validate, trainer.test:
        run(model, loader, verbose=False)
        found |= trainer.callback_metrics
    return found | model.state_dict()


def calibrations(inputs):
    """Yield a name, a fit and its predictions, for every method, task and form of prediction."""
    for task, options in TASKS.items():
        probs, target = inputs[task][1]
        multiclass = "num_classes" in options
        certain = probs.clone()
        certain[:3] = torch.eye(3) if probs.ndim > 1 else torch.tensor([0, 1, 1])
        forms = {
            "probabilities": (probs, {}),
            "certainties": (certain, {}),
            "logits": (probs.log() if multiclass else probs.logit(), {"from_logits": True}),
        }
        if task == "binary":
            columns = torch.stack([1 - probs, probs], 1)
            forms["two columns"] = columns, {}
            forms["two columns of logits"] = columns.log(), {"from_logits": True}
        for form, (preds, more) in forms.items():
            for method in METHODS if multiclass else METHODS[: -2 if task == "multilabel" else -1]:
                fit = functional.fit_calibration(preds, target, method=method, **options, **more)
                yield (task, form, method), fit, preds


def model_with_a_scaler():
    """A model whose scaler the callback has fitted, so that it knows the weights' checksum."""
    net = torch.nn.Sequential(torch.nn.Linear(3, 3), torch_rankece.TemperatureScaler())

    class Model(pl.LightningModule):
        def validation_step(self, batch):
            return {"logits": self.net(batch[0])}

    model, x = Model(), 4 * torch.randn(200, 3)
    model.net, y = net, torch.multinomial((net(x) / 2).softmax(1), 1)[:, 0]
    callback = torch_rankece.CalibrationCallback(**TASKS["confidence"], scaler="net.1")
    trainer = pl.Trainer(callbacks=[callback], **QUIET)
    trainer.validate(model, DataLoader([(x, y)], batch_size=None), verbose=False)
    return net.eval(), x


def pickled(value, dump):
    """As a tensor, so that the release's file loads with `weights_only=True`."""
    dump(value, buffer := io.BytesIO())
    return torch.frombuffer(bytearray(buffer.getvalue()), dtype=torch.uint8)


def load(path):
    """The robust report's states are mostly zeros, so releases that hold any are compressed."""
    stored = lzma.decompress(path.read_bytes()) if path.suffix == ".xz" else path.read_bytes()
    return torch.load(io.BytesIO(stored), weights_only=True)


if __name__ == "__main__":
    torch.manual_seed(0)
    dtypes = torch.float32, torch.float64
    names = dict.fromkeys(task for _, (task, _) in makers())
    inputs = {name: [draw(name, x) for x in dtypes] for name in names}
    states = {}
    for name, (task, make) in makers():
        for index, data in enumerate(inputs[task]):
            metric = make()
            metric.persistent(True)
            metric.update(*data)
            states[name, index] = dict(metric.state_dict()), metric.compute()
    scalers = {}
    for name, (options, fit, shape) in SCALERS.items():
        scaler, logits = torch_rankece.TemperatureScaler(**options).eval(), torch.randn(shape)
        scaler.set(fit)
        scalers[name] = dict(scaler.state_dict()), logits, scaler(logits)
    fits, (net, x) = list(calibrations(inputs)), model_with_a_scaler()
    release = {
        "calibrations": {name: (fit.to_dict(), preds, fit(preds)) for name, fit, preds in fits},
        "pickled calibrations": {name: pickled(fit, pickle.dump) for name, fit, _ in fits},
        "pickled modules": {name: pickled(fit.as_module(), torch.save) for name, fit, _ in fits},
        "pickled model": (pickled(net, torch.save), x, net(x).detach()),
        "defaults": shared_defaults(),
        "scalers": scalers,
        "groups": {task: group_value(task, inputs[f"{task} in groups"][1]) for task in TASKS},
        "logged with": {
            (name, task): logged_with(name, task, inputs[f"{task} in groups"][1])
            for name in CALLBACKS
            for task in TASKS
        },
        "signatures": {name: parameters(item) for name, item in public_callables()},
        "keywords": {name: keywords(item) for name, item in public_callables()},
        "inputs": inputs,
        "states": states,
        "values": {
            task: {
                name: value(call, task, inputs[task][1])
                for name, call in calls()
                if takes(name, task)
            }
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
