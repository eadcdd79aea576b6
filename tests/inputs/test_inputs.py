"""Shapes, types, logits and tasks."""

import math

import numpy as np
import pytest
import torch

from tests.support import assert_same, binary, feed, multiclass, without_adjusted
from torch_rankece import BinnedECE, CalibrationReport, RankECE
from torch_rankece.functional import binned_ece, calibration_report, rank_ece


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_every_precision_gives_the_value_of_the_same_numbers_in_float64(dtype):
    z, y = binary(100_000, dtype=dtype)
    report = calibration_report(z, y, n_bins=16)
    assert_same(report, calibration_report(z.double(), y, n_bins=16))
    assert_same(binned_ece(z, y, n_bins=16, norm="l1"), report["ece"])
    assert {value.dtype for value in report.values()} == {torch.float64}


def test_float64_keeps_its_precision():
    z, y = np.array([0.5, 0.5 + 1e-12, 0.5 + 2e-12]), np.array([1, 0, 1])
    assert rank_ece(z, y) == pytest.approx(-0.5 / 3)
    assert rank_ece(z.astype(np.float32), y) == pytest.approx(-0.5 / 9)  # now one tie


def test_accepted_forms_of_binary_input():
    z, y = binary(60, dtype=torch.float64)
    frozen = z.numpy().copy()
    frozen.flags.writeable = False
    for preds, target in [
        (z[:, None], y),
        (z, y[:, None]),
        (z[:, None], y[:, None]),
        (torch.stack([1 - z, z], 1), y),
        (z.reshape(5, 3, 4), y.reshape(5, 3, 4)),
        (z.reshape(5, 1, 12), y.reshape(5, 12)),
        (z.tolist(), y.tolist()),
        (z.numpy()[::-1], y.numpy()[::-1]),
        (z.numpy().astype(">f8"), y.numpy().astype(np.uint8)),
        (frozen, y.bool()),
        (z.clone().requires_grad_(), y.half()),
    ]:
        assert_same(rank_ece(preds, target), rank_ece(z, y))


def test_logits_are_never_guessed():
    logits, y = torch.tensor([-1.0, 0.2]), torch.tensor([0, 1])
    expected = (1 / (1 + math.e) + 1 / (1 + math.exp(0.2))) / 2
    for size in 1, 2:
        metric = feed(BinnedECE(norm="l1", from_logits=True), logits, y, size)
        assert metric.compute() == pytest.approx(expected)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_equal_logits_tie_at_any_batch_size(dtype):
    logits, y = torch.randn(3000).bfloat16().to(dtype), torch.randint(2, (3000,))
    metric = RankECE(from_logits=True)
    for batch in zip(logits.split(7), y.split(7), strict=True):
        metric(*batch)
    assert_same(metric.compute(), rank_ece(logits, y, from_logits=True))


def test_narrow_logits_are_upcast_before_the_sigmoid():
    logits = torch.tensor([8.0, 9.0], dtype=torch.bfloat16)
    expected = logits.double().neg().sigmoid().mean().item()
    assert binned_ece(logits, [1, 1], norm="l1", from_logits=True) == pytest.approx(expected, 1e-3)


def test_extreme_logits_are_valid():
    y = [1, 0, 0, 1]
    found = rank_ece([100.0, -100.0, math.inf, -math.inf], y, from_logits=True)
    assert found == pytest.approx(rank_ece([1.0, 1e-40, 1.0, 0.0], y))
    logits = [[math.inf, 0, -math.inf], [-math.inf, 100, -100], [math.inf, math.inf, 0]]
    probs = [[1, 0, 0], [0, 1, 0], [0.5, 0.5, 0]]
    options = {"task": "multiclass", "num_classes": 3}
    assert_same(
        rank_ece(logits, y[:3], from_logits=True, **options), rank_ece(probs, y[:3], **options)
    )


def test_rounding_beyond_the_ends_is_clamped():
    y = [1, 0, 1, 0, 1]
    assert rank_ece([1.0000001, -1e-7, -0.0, 0.4, 1.0], y) == rank_ece([1, 0, 0, 0.4, 1], y)


def test_confidence_is_the_top_probability_against_being_right():
    logits, y = multiclass(500)
    top, label = logits.softmax(1).max(1)
    found = calibration_report(logits, y, task="multiclass", num_classes=4, from_logits=True)
    assert_same(found, calibration_report(top, label == y))


def test_only_one_of_several_top_classes_is_right():
    probs, y = torch.full((8, 4), 0.25), torch.arange(8) % 4
    assert binned_ece(probs, y, task="multiclass", num_classes=4) == 0


@pytest.mark.parametrize("task", ["classwise", "multilabel"])
def test_each_class_is_a_binary_problem(task):
    logits, y = multiclass(300)
    probs, hot = logits.softmax(1).half().float(), torch.eye(4)[y]
    options, target = {"task": "multiclass", "num_classes": 4, "mode": "classwise"}, y
    if task == "multilabel":
        options, target = {"task": "multilabel", "num_labels": 4}, hot
    alone = [calibration_report(probs[:, c], hot[:, c]) for c in range(4)]
    each = calibration_report(probs, target, average=None, **options)
    stacked = {key: torch.stack([x[key] for x in alone]) for key in alone[0]}
    assert_same(without_adjusted(each), stacked)

    macro = calibration_report(probs, target, **options)
    for key in "rank_ece", "rank_ece_low", "rank_ece_high", "binned_ece", "ece", "n":
        assert_same(macro[key], each[key].mean())
    for key in "pvalue", "pvalue_asymptotic", "pvalue_finite":
        assert_same(macro[key], (4 * each[key].min()).clamp(max=1))


def test_extra_dimensions_follow_the_classes():
    logits, y = multiclass(120)
    images, masks = logits.reshape(2, 6, 10, 4).movedim(-1, 1), y.reshape(2, 6, 10)
    options = {"task": "multiclass", "num_classes": 4, "from_logits": True}
    assert_same(rank_ece(images, masks, **options), rank_ece(logits, y, **options))
    options = {"task": "multilabel", "num_labels": 4, "from_logits": True, "average": None}
    assert_same(rank_ece(images, images > 1, **options), rank_ece(logits, logits > 1, **options))


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize("kind", [CalibrationReport, BinnedECE])
@pytest.mark.parametrize("more", [{}, {"mode": "classwise"}, {"resolution": 64}])
def test_ignored_entries_are_dropped_before_they_are_checked(kind, more, validate):
    logits, y = multiclass(200)
    probs, options = logits.softmax(1), {"task": "multiclass", "num_classes": 4, **more}
    expected = feed(kind(**options), probs[70:], y[70:]).compute()
    probs[:35], probs[35:70], y[:70] = torch.nan, 7.0, -100
    metric = kind(ignore_index=-100, validate_args=validate, **options)
    assert_same(feed(metric, probs, y).compute(), expected)


def test_ignore_index_does_not_wrap_in_a_narrow_dtype():
    with pytest.raises(ValueError, match="label 156"):
        rank_ece([0.1, 0.2], torch.tensor([0, 156], dtype=torch.uint8), ignore_index=-100)


def test_labels_may_have_different_numbers_of_samples():
    z, y = (x.reshape(-1, 3) for x in binary(1800))
    y[40:, 1], y[1:, 2] = -1, -1
    options = {"task": "multilabel", "num_labels": 3, "ignore_index": -1, "n_bins": "sqrt"}
    with pytest.warns(UserWarning, match=r"labels \[2\] have fewer"):
        each = calibration_report(z, y, average=None, **options)
        macro = calibration_report(z, y, **options)
    short = calibration_report(z[:40, 1], y[:40, 1], n_bins="sqrt")
    assert_same({key: value[1] for key, value in without_adjusted(each).items()}, short)
    assert each["rank_ece"][2].isnan() and each["n"].tolist() == [600, 40, 1]
    assert_same(macro["rank_ece"], each["rank_ece"][:2].mean())
    assert_same(macro["pvalue"], 2 * each["pvalue"][:2].min())
