"""Record what a release promises: its signatures, stored states and values.

With the release installed, run `python tests/releases/record.py <its commit>`. The files that it
writes are never changed afterwards.
"""

import inspect
import sys
from functools import partial
from pathlib import Path

import torch
from torchmetrics import ClasswiseWrapper

import torch_rankece
from torch_rankece import functional, plot

TASKS = {
    "binary": {},
    "confidence": {"task": "multiclass", "num_classes": 3},
    "classwise": {"task": "multiclass", "num_classes": 3, "mode": "classwise", "average": None},
    "multilabel": {"task": "multilabel", "num_labels": 3, "ignore_index": -1},
}
METRICS = {
    "keys": torch_rankece.CalibrationReport,
    "unchecked keys": partial(torch_rankece.RankECE, validate_args=False),
    "grid": partial(torch_rankece.CalibrationReport, resolution=16),
    "bins": partial(torch_rankece.BinnedECE, n_bins=4),
    "edges": partial(torch_rankece.BinnedECE, n_bins=[0, 0.3, 1]),
}


def makers():
    """By name: the task, and a function that makes the empty metric."""
    for store, kind in METRICS.items():
        for task, options in TASKS.items():
            yield f"{store}, {task}", (task, partial(kind, **options))
    for store in "unchecked keys", "bins":
        make = partial(METRICS[store], **TASKS["classwise"])
        yield f"{store}, wrapped", ("classwise", lambda make=make: ClasswiseWrapper(make()))


def draw(task, dtype):
    probs = (2 * torch.randn(60, 3)).round().to(dtype).softmax(1)
    classes = torch.multinomial(probs.sqrt(), 1)[:, 0]
    if task == "binary":
        return probs[:, 0].clone(), (classes == 0).long()
    return probs, torch.randint(-1, 2, (60, 3)) if task == "multilabel" else classes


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


def values(task, data):
    """What each function gives, as a dict or a list of tensors."""
    for name in functional.__all__:
        if name.islower() and "preds" in parameters(getattr(functional, name)):
            result = getattr(functional, name)(*data, **TASKS[task])
            yield name, list(result) if isinstance(result, tuple) else result


if __name__ == "__main__":
    torch.manual_seed(0)
    dtypes = torch.float32, torch.float64
    inputs = {task: [draw(task, dtype) for dtype in dtypes] for task in TASKS}
    states = {}
    for name, (task, make) in makers():
        for index, data in enumerate(inputs[task]):
            metric = make()
            metric.persistent(True)
            metric.update(*data)
            states[name, index] = dict(metric.state_dict()), metric.compute()
    release = {
        "signatures": {name: parameters(item) for name, item in public_callables()},
        "inputs": inputs,
        "states": states,
        "values": {task: dict(values(task, inputs[task][1])) for task in TASKS},
    }
    torch.save(release, Path(__file__).with_name(f"{sys.argv[1]}.pt"))
