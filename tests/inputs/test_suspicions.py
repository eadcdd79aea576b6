"""Input that was probably meant otherwise: one warning, a remedy that works, no false alarm."""

import contextlib
import re
import warnings
from functools import partial

import numpy as np
import pytest
import torch
from torch.nn.functional import one_hot

from benchmarks.performance.counter import Counter
from benchmarks.performance.pretend_device import CPU, accelerator
from tests.support import SHARED, assert_same, feed, multiclass, needs_shared
from torch_rankece import BinnedECE, CalibrationDiagnosis, CalibrationReport, RobustReport, _budgets
from torch_rankece.functional import (
    binned_ece,
    calibration_diagnosis,
    calibration_report,
    robust_report,
)

FOUR, LOGITS = {"task": "multiclass", "num_classes": 4}, {"from_logits": True}


@contextlib.contextmanager
def warns_once(pattern):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        yield seen
    assert [bool(re.search(pattern, str(x.message))) for x in seen] == [True]


def probability_cases():
    logits, y = multiclass(600)
    yield logits, y, partial(torch.softmax, dim=1), FOUR
    yield logits, y, lambda x: x.softmax(1).bfloat16(), FOUR | {"mode": "classwise"}
    yield logits[:, :2], y % 2, partial(torch.softmax, dim=1), {}
    yield logits[:, 0], y % 2, torch.sigmoid, {}
    yield logits[:, 0] / 2 - 6, y * 0, torch.sigmoid, {}  # a rare event
    yield logits, one_hot(y), torch.sigmoid, {"task": "multilabel", "num_labels": 4}


@pytest.mark.parametrize("method", ["update", "forward"])
@pytest.mark.parametrize(("logits", "y", "squash", "options"), list(probability_cases()))
def test_probabilities_given_as_logits(logits, y, squash, options, method):
    metric, probs = BinnedECE(**options, **LOGITS), squash(logits)
    with warns_once("look like probabilities.*leave out from_logits=True.*'probs'"):
        for batch in zip(probs.split(100), y.split(100), strict=True):
            getattr(metric, method)(*batch)
    right = float(binned_ece(logits, y, **options, **LOGITS))
    assert binned_ece(probs, y, **options) == pytest.approx(right, rel=0.02)
    assert metric.compute() != pytest.approx(right, rel=0.02)


def test_a_single_row_and_a_large_batch_of_probabilities(monkeypatch):
    logits, y = multiclass(60)
    with warns_once("look like probabilities"):
        feed(BinnedECE(**FOUR, **LOGITS), logits.softmax(1), y, batch_size=1)
    monkeypatch.setattr(_budgets, "_LARGE_ON_CPU", 50)
    probs = torch.randn(3, 40, 20).softmax(1).half()
    with warns_once("look like probabilities"):
        binned_ece(probs, y.view(3, 20), task="multiclass", num_classes=40, **LOGITS)


def test_an_accelerator_is_not_waited_for_again():
    logits, y = multiclass(64)
    metric = BinnedECE(**FOUR, **LOGITS)
    with accelerator(CPU) as device:
        batch = logits.softmax(1).to(device), y.to(device)
        with warns_once("look like probabilities"), Counter() as counter:
            metric.update(*batch)
    assert counter.waits == 1


@pytest.mark.parametrize("batch_size", [1, 8, 64])
@pytest.mark.parametrize("columns", [1, 2, 4])
def test_the_logits_of_untrained_models_are_no_probabilities(columns, batch_size):
    options = FOUR if columns == 4 else {}
    for width in (0, 0.01, 0.05, 1) * 10:
        logits = torch.rand(columns) - 0.3 + width * torch.randn(4 * batch_size, columns)
        y = torch.randint(2, (len(logits),))
        assert feed(BinnedECE(**options, **LOGITS), logits, y, batch_size).compute() >= 0


def test_padding_and_log_probabilities_are_no_probabilities():
    logits, y = torch.zeros(200), torch.full((200,), -100)
    logits[:3], y[:3] = torch.tensor([0.1, 0.5, 0.9]), 1
    assert binned_ece(logits, y, ignore_index=-100, **LOGITS) > 0
    logits, y = multiclass(100)
    assert_same(
        *(binned_ece(x, y, **FOUR, **LOGITS) for x in (logits.log_softmax(1), logits)), 1e-5
    )


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize("classes", [2, 3])
def test_stacked_heads(classes, validate):
    logits, y = torch.randn(6, classes, 5, 7), torch.randint(classes, (6, 5, 7))
    heads, labels = torch.stack([logits] * classes, 1), one_hot(y).movedim(-1, 1)
    options = {"task": "multiclass", "num_classes": 3} if classes == 3 else {}
    options |= LOGITS | {"validate_args": validate}
    with warns_once(r"shapes also fit \(N, heads.*preds\[:, 0\]"):
        feed(BinnedECE(**options), heads, labels, batch_size=2)
    mended = heads[:, 0], labels if classes == 3 else y
    assert binned_ece(*mended, **options) == binned_ece(logits, y, **options)
    volumes = torch.randint(classes, labels.shape)  # as deep as there are classes
    assert binned_ece(heads, volumes, **options, class_dim=None if validate else 1) > 0


def class_weight_cases(rows):
    y = torch.randint(4, (rows, 5, 6))
    logits = torch.randn(rows, 4, 5, 6)
    yield logits, y, y, FOUR
    yield logits, y[:, None], y, FOUR
    yield logits[..., 0, 0], y[:, 0, 0], y[:, 0, 0], FOUR
    yield logits, one_hot(y, 4).movedim(-1, 1), y, FOUR
    yield logits, y.where(y > 0, -100), y, FOUR | {"ignore_index": -100}
    yield logits, y.where(y > 0, 255), y, FOUR | {"ignore_index": 255}
    columns = torch.arange(4)[:, None, None].expand_as(logits)
    labels = {"task": "multilabel", "num_labels": 4}
    yield logits, (logits > 1).long(), columns, labels
    last = (x.movedim(1, -1) for x in (logits, (logits > 1).long(), columns))
    yield *last, labels | {"class_dim": -1}


@pytest.mark.parametrize("rows", [4, 7])
@pytest.mark.parametrize("index", range(8))
def test_weights_for_the_classes(index, rows):
    preds, target, classes, options = list(class_weight_cases(rows))[index]
    weights, metric = torch.tensor([1.0, 2, 3, 4]), RobustReport(**options, **LOGITS)
    with warns_once("classes too") if rows == 4 else pytest.raises(ValueError) as caught:
        for _ in range(2):
            metric.update(preds, target, sample_weight=weights)
    message = str(caught[0].message if rows == 4 else caught.value)
    assert "give each entry the weight of its class or label" in message
    weight, kept = weights[classes], target != options.get("ignore_index", -1)
    metric = RobustReport(**options, **LOGITS)
    metric.update(preds, target, sample_weight=weight[:, None] if weight.ndim == 1 else weight)
    total = metric.metric_state[next(iter(metric.metric_state))][0][0, :, :1024].sum()
    assert total == (weight[kept] if "ignore_index" in options else weight).sum()


def test_weights_for_as_many_rows_as_classes():
    (logits, y), weights = multiclass(44), torch.rand(44) + 1
    expected = robust_report(logits, y, sample_weight=weights, **FOUR, **LOGITS)
    for size, column in (10, False), (4, True):  # a short last batch, and the advised form
        metric = RobustReport(**FOUR, **LOGITS)
        for *batch, w in zip(*(x.split(size) for x in (logits, y, weights)), strict=True):
            metric.update(*batch, sample_weight=w[:, None] if column else w)
        assert_same(metric.compute()["bias"], expected["bias"])


@pytest.mark.parametrize("average", [None, "none"])
def test_no_average_without_classwise(average):
    (logits, y), options = multiclass(200), FOUR | LOGITS | {"average": average}
    with warns_once("mode='classwise'"):
        found = feed(BinnedECE(**options), logits, y).compute()
    with warns_once("mode='classwise'"):
        assert_same(binned_ece(logits, y, **options), found)
    assert_same(found, binned_ece(logits, y, **FOUR, **LOGITS))
    each = [binned_ece(logits.softmax(1)[:, c], y == c) for c in range(4)]
    assert_same(binned_ece(logits, y, **options, mode="classwise"), torch.stack(each))


def test_detection_scores_with_one_positive_a_row():
    logits, y = multiclass(200)
    with warns_once("task='multilabel' and num_labels=4"):
        feed(BinnedECE(**LOGITS), logits, one_hot(y))
    each = torch.stack([binned_ece(logits[:, c], y == c, **LOGITS) for c in range(4)])
    found = binned_ece(logits, one_hot(y), task="multilabel", num_labels=4, **LOGITS)
    assert_same(found, each.mean())
    with warns_once(r"target.argmax\(1\), with task='multiclass' and num_classes=4"):
        binned_ece(logits.softmax(1), one_hot(y))
    top = logits.softmax(1).max(1)
    assert binned_ece(logits.softmax(1), y, **FOUR) == binned_ece(top.values, top.indices == y)


def test_an_unclear_dimension_is_named_once():
    with warns_once("class_dim=1 or class_dim=-1"):
        feed(BinnedECE(**FOUR, **LOGITS), torch.randn(9, 4, 4), torch.randint(4, (9, 4)), 4)


def test_both_remedies_for_several_entries_a_row():
    z = torch.rand(40, 5)
    y = torch.bernoulli(z)
    with warns_once("RobustReport or robust_report. If the entries are independent, flatten"):
        given = feed(CalibrationReport(), z, y, 10).compute()
    assert_same(calibration_report(z.flatten(), y.flatten()), given)
    assert_same(robust_report(z, y)["ece"], given["ece"])


def test_wrong_certainties_are_counted_at_both_ends_of_every_label():
    z, y = torch.rand(300, 2), torch.randint(2, (300, 2))
    z[:30, 0], y[:30, 0], z[:50, 1], y[:50, 1], y[200:, 1] = 0, 1, 1, 0, -1
    with warns_once("80 of those were wrong"):
        calibration_diagnosis(z, y, task="multilabel", num_labels=2, ignore_index=-1)


@pytest.mark.parametrize("from_logits", [True, False])
def test_wrong_certainties_that_the_slope_leaves_out(from_logits):
    logits = 2 * torch.randn(4000)
    y = torch.bernoulli(logits.sigmoid())
    logits[:400], y[:400] = 20, torch.arange(400) % 2
    preds = logits if from_logits else logits.sigmoid()
    metric = CalibrationDiagnosis(from_logits=from_logits)
    with warns_once(r"200 of those were wrong.*logits.double\(\) with from_logits=True"):
        metric(preds, y), metric(preds, y)
        found = metric.compute()
    right = calibration_diagnosis(logits.double(), y, from_logits=True)
    assert found["slope"] > 0.9 and right["slope"] < 0.1
    residual = y - (right["intercept"] + right["slope"] * logits.double()).sigmoid()
    assert abs(residual.sum()) < 1e-4 and abs(residual @ logits.double()) < 1e-3
    assert found["miscalibration"] == pytest.approx(float(right["miscalibration"]), rel=1e-5)


@needs_shared
@pytest.mark.parametrize("name", sorted(x.name for x in SHARED.glob("data/*.npz")))
def test_real_predictions_get_no_false_warning(name):
    file = np.load(SHARED / "data" / name)
    preds, target = (torch.from_numpy(file[key]) for key in ("preds", "target"))
    options, logits = {}, preds.logit()
    if preds.ndim > target.ndim:
        options, logits = {"task": "multiclass", "num_classes": preds.shape[1]}, preds.log()
    elif preds.ndim == 2:
        options = {"task": "multilabel", "num_labels": preds.shape[1]}
    # One of the ECG's labels is separated, and many of Mixtral's certain answers are wrong.
    cause = {"ecg": "No finite slope", "mixtral": "exactly 0 or 1"}.get(name.split("_")[0])
    with warns_once(cause) if cause else contextlib.nullcontext():
        assert calibration_diagnosis(preds, target, **options)["brier"] > 0
    found = feed(BinnedECE(**options, **LOGITS), logits, target, 512).compute()
    assert found == pytest.approx(float(binned_ece(preds, target, **options)), rel=0.05)
