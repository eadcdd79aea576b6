"""No public result depends on autocast, under which Lightning runs each step."""

import warnings

import pytest
import torch
from torch.utils._pytree import tree_map_only

import torch_rankece
from tests.support import arguments_of, feed, multiclass
from torch_rankece import Calibration, GroupReport, TemperatureScaler, functional

LOGITS, CLASSES = multiclass(300, 5)
LOGITS[:, 0] += 1
HITS = torch.bernoulli(LOGITS.sigmoid() ** 2, generator=torch.Generator().manual_seed(0)).long()
FIVE = {"task": "multiclass", "num_classes": 5, "from_logits": True}
TASKS = {
    "binary": (LOGITS[:, 0].sigmoid(), HITS[:, 0], {}),
    "answers": (LOGITS[:, 0].sigmoid(), HITS[:, 0], {"task": "confidence"}),
    "confidence": (LOGITS, CLASSES, FIVE),
    "classwise": (LOGITS, CLASSES, FIVE | {"mode": "classwise"}),
    "multilabel": (LOGITS, HITS, {"task": "multilabel", "num_labels": 5, "from_logits": True}),
    "vocabulary": (*multiclass(60, 5000), FIVE | {"num_classes": 5000}),
}


def has_one_answer(options):
    return not {"mode", "num_labels"} & options.keys()


def of_functions(preds, target, options):
    for name in filter(str.islower, functional.__all__):
        if name == "selective_report" and not has_one_answer(options):
            continue
        more = {"pieces": 1} if name == "excess_risk_bound" else {}
        yield name, getattr(functional, name)(*arguments_of(name, preds, target), **options, **more)
    if options.get("num_classes") == 5:
        yield "shifts", functional.fit_temperature(preds, target, class_shifts=True, **options)
        yield (
            "matrix",
            (fit := functional.fit_calibration(preds, target, method="matrix", **options)),
        )
        yield "applied", fit(preds)
        scaler = TemperatureScaler(num_classes=5).eval()
        scaler.set({"temperature": 1.7, "shift": [0.1, 0.2, 0.3, 0.4, 0.5]})
        yield "scaler", scaler(preds)


def of_metrics(preds, target, options):
    for name in torch_rankece.__all__:
        if not hasattr(kind := getattr(torch_rankece, name), "compute"):
            continue
        if name == "SelectiveReport" and not has_one_answer(options):
            continue
        if kind is GroupReport:
            metric = kind(group_names=[0, 1], **options)
            metric.update(preds, target, torch.arange(len(target)) % 2)
        else:
            metric = feed(kind(**options), preds, target, 100)
        for method in "compute", "summary", "result", "confidence_interval":
            if hasattr(metric, method):
                yield f"{name}.{method}", getattr(metric, method)()


def results(task):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torch_rankece.CalibrationWarning)
        found = dict([*of_functions(*TASKS[task]), *of_metrics(*TASKS[task])])
    found = tree_map_only(Calibration, lambda x: str(x.to_dict()), found)
    return tree_map_only(str, lambda x: torch.tensor(list(x.encode())), found)


@pytest.mark.slow
@pytest.mark.parametrize("task", TASKS)
def test_every_public_result_is_the_same_to_the_last_bit(task):
    expected = results(task)
    for dtype in torch.bfloat16, torch.float16:
        with torch.autocast("cpu", dtype):
            torch.testing.assert_close(results(task), expected, rtol=0, atol=0, equal_nan=True)
            assert torch.is_autocast_enabled("cpu")
