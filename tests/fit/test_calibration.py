"""A `Calibration` is applied, stored and read back."""

import json
import math
import pickle

import pytest
import torch

from benchmarks.performance.pretend_device import CPU, accelerator
from tests.support import binary, multiclass
from torch_rankece import Calibration
from torch_rankece.functional import fit_calibration

LOGITS, CLASSES = multiclass(600)
FOUR = {"task": "multiclass", "num_classes": 4}
PIXELS = LOGITS.view(20, 5, 6, 4)
CASES = {
    "binary": (*binary(600, levels=10), {"method": "temperature_shift"}),
    "two columns": (LOGITS[:, :2], CLASSES % 2, {"method": "shift", "from_logits": True}),
    "none": (LOGITS.softmax(1), CLASSES, FOUR | {"method": "none"}),
    "matrix": (LOGITS.softmax(1), CLASSES, FOUR | {"method": "matrix"}),
    "pixels": (PIXELS.movedim(3, 1), CLASSES.view(20, 5, 6), FOUR | {"from_logits": True}),
    "last": (PIXELS, CLASSES.view(20, 5, 6), FOUR | {"from_logits": True, "class_dim": -1}),
    "multilabel": (
        LOGITS.sigmoid(),
        LOGITS.roll(1, 1) + LOGITS > 1,
        {"task": "multilabel", "num_labels": 4},
    ),
}
# This is format 1, which every later release must read.
STORED = """{"format_version": 1, "task": "binary", "from_logits": false, "class_dim": null,
"method": "temperature_shift", "temperature": 2.0, "shift": -1.0, "matrix": null,
"floor": [0.05, 0.1], "held_out": true, "changed": 0.25, "notes": [], "folded_into": null,
"before": {"log_loss": 0.7, "multiscale_ece": 0.01, "ece": 0.1, "accuracy": 0.7},
"after": {"log_loss": 0.6, "multiscale_ece": null, "ece": 0.01, "accuracy": 0.75}}"""


def fitted(case):
    preds, target, options = CASES[case]
    return fit_calibration(preds, target, **options), preds


@pytest.mark.parametrize("case", CASES)
def test_it_survives_json_and_pickle(case):
    result, preds = fitted(case)
    text = json.dumps(result.to_dict(), allow_nan=False)
    for again in Calibration.from_dict(json.loads(text)), pickle.loads(pickle.dumps(result)):
        assert again == result and str(again) == str(result)
        assert torch.equal(again(preds), result(preds))


@pytest.mark.parametrize("case", CASES)
def test_it_keeps_the_shape_the_dtype_and_the_device(case):
    result, preds = fitted(case)
    before = preds.clone()
    for given in preds, preds.double(), preds.half():
        assert (result(given).shape, result(given).dtype) == (given.shape, given.dtype)
    assert torch.equal(result(preds.numpy()), result(preds)) and torch.equal(preds, before)
    with accelerator(CPU) as device:
        there = result(preds.to(device))
    torch.testing.assert_close(there.hidden, result(preds))


def test_the_stored_format_means_what_it_says():
    result = Calibration.from_dict(json.loads(STORED))
    expected = (torch.tensor([0.1, 0.5, 0.95]).logit() / 2 - 1).sigmoid()
    torch.testing.assert_close(result(torch.tensor([0, 0.5, 1])), expected)
    assert math.isnan(result.after["multiscale_ece"]) and result.to_dict() == json.loads(STORED)


@pytest.mark.parametrize("case", ["binary", "matrix", "multilabel"])
def test_a_damaged_entry_is_refused_by_its_name(case):
    stored = fitted(case)[0].to_dict()
    for name in stored:
        without = {key: x for key, x in stored.items() if key != name}
        for damaged in without, stored | {name: [[math.nan]]}:
            with pytest.raises(ValueError, match=f"'{name}'"):
                Calibration.from_dict(damaged)


def test_other_dicts_that_are_refused():
    stored = json.loads(STORED)
    for change, message in (
        ({"format_version": 2}, "format_version 2.*Upgrade"),
        ({"temperature": -1.0}, "'temperature' must be positive"),
        ({"method": "shift"}, "contradicts"),
    ):
        with pytest.raises(ValueError, match=message):
            Calibration.from_dict(stored | change)
    with pytest.raises(ValueError, match=r"json\.loads"):
        Calibration.from_dict(STORED)
    with pytest.raises(TypeError, match="from_dict"):
        Calibration(stored)


def test_predictions_of_another_kind_are_refused():
    result, _ = fitted("matrix")
    with pytest.raises(ValueError, match="fitted to probabilities"):
        result(LOGITS)
    with pytest.raises(ValueError, match="4 columns"):
        result(LOGITS[:, :3].softmax(1))


def test_it_cannot_be_changed():
    result, preds = fitted("binary")
    expected = result(preds)
    result.temperature.mul_(2), result.shift.add_(1), result.after.clear()
    with pytest.raises(AttributeError):
        result.temperature = 2
    assert torch.equal(result(preds), expected) and result.after
