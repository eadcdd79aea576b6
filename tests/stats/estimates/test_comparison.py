"""compare_calibration."""

import pytest
import torch
from scipy import stats
from study_estimates import PAIRS, compare
from support import assert_same, binary, multiclass

from torch_rankece.functional import compare_calibration

CLASSES = {"task": "multiclass", "num_classes": 4, "from_logits": True}


def test_two_constant_models_give_the_closed_form():
    """(ȳ - a)² - (ȳ - b)² is linear in ȳ, so its interval is that of a proportion."""
    y = torch.arange(10_000) < 5100
    found = compare_calibration([0.6] * 10_000, [0.45] * 10_000, y, confidence_level=0.9)
    difference, deviation = 0.09**2 - 0.06**2, 2 * 0.15 * (0.51 * 0.49 / 10_000) ** 0.5
    ends = stats.norm.interval(0.9, difference, deviation)
    expected = [difference, *ends, 2 * stats.norm.sf(difference / deviation), 10_000]
    assert list(map(float, found)) == pytest.approx(expected, rel=5e-3)


def test_it_is_antisymmetric_and_ignores_the_order_of_samples():
    z, y = binary(2000, levels=300)
    order, found = torch.randperm(2000), compare_calibration(z, z**1.3, y)
    swapped = compare_calibration(z[order] ** 1.3, z[order], y[order])
    assert_same(tuple(swapped), (-found.difference, -found.high, -found.low, *found[3:]), 1e-6)
    assert found.difference > 0
    assert list(compare_calibration(z, z, y)) == [0, 0, 0, 1, 2000]


def test_saved_confidences_give_what_the_logits_do():
    a, y = multiclass(1000)
    b = a / 1.5 + torch.randn_like(a) / 4
    (za, top_a), (zb, top_b) = a.softmax(1).max(1), b.softmax(1).max(1)
    saved = compare_calibration(za, zb, top_a == y, target_b=top_b == y)
    assert_same(saved, compare_calibration(a, b, y, **CLASSES))


def test_classes_are_binary_problems_whose_average_allows_for_their_dependence():
    z, y = binary(1000)
    alone = compare_calibration(z, z**1.3, y)
    twice = [torch.stack([x, x], 1) for x in (z, z**1.3, y)]
    assert_same(compare_calibration(*twice, task="multilabel", num_labels=2), alone)
    a, y = multiclass(500)
    each = compare_calibration(a, a / 2, y, mode="classwise", average=None, **CLASSES)
    third = compare_calibration(a.softmax(1)[:, 2], (a / 2).softmax(1)[:, 2], y == 2)
    assert_same([x[2] for x in each], list(third))


def test_an_entry_that_either_ignores_is_left_out_of_both():
    z, y = binary(500)
    a, ya, yb = z.clone(), y.clone(), y.clone()
    a[:50], ya[:50], yb[50:100] = torch.nan, -1, -1
    found = compare_calibration(a, z**2, ya, target_b=yb, ignore_index=-1)
    assert_same(found, compare_calibration(z[100:], z[100:] ** 2, y[100:]))


@pytest.mark.parametrize("more", [{}, {"target_b": [0, 1]}])
def test_different_lengths_are_refused(more):
    with pytest.raises(ValueError, match=r"\(3,\) and preds_b \(2,\).*same length"):
        compare_calibration([0.1, 0.2, 0.3], [0.1, 0.2], [0, 1, 1], **more)


@pytest.mark.parametrize("name", list(PAIRS)[1:5])
def test_level_power_and_coverage(name):
    rejected, covered = compare(name, 5000, 200)
    assert covered >= 0.92 and (rejected > 0.8 if "by 1.2" in name else rejected <= 0.06)
