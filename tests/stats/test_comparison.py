"""compare_calibration."""

import re

import numpy as np
import pytest
import torch
from scipy import stats

from benchmarks.performance.pretend_device import CPU, accelerator
from benchmarks.studies import study_robust
from benchmarks.studies.study_estimates import PAIRS, compare
from tests.support import assert_same, binary, multiclass
from torch_rankece.functional import compare_calibration, multiscale_ece_interval, rank_ece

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


@pytest.mark.slow
@pytest.mark.parametrize("name", list(PAIRS)[1:5])
def test_level_power_and_coverage(name):
    rejected, covered = compare(name, 5000, 200)
    assert covered >= 0.92 and (rejected > 0.8 if "by 1.2" in name else rejected <= 0.06)


def test_the_advice_for_different_samples_works():
    (za, ya), (zb, yb) = binary(3000, power=2), binary(2000, seed=1, power=1)
    with pytest.raises(ValueError, match="call multiscale_ece_interval on each"):
        compare_calibration(za, zb, ya, target_b=yb)
    (low, high), better = multiscale_ece_interval(za, ya), multiscale_ece_interval(zb, yb)
    assert better[1] < low < 1 / 30 < high  # the mean of (z - z²)²


def test_an_error_too_fine_for_any_blocks_is_compared_on_the_ranks():
    n = 70_000  # more ties than a chunk holds
    z = (torch.randperm(n, generator=torch.Generator().manual_seed(0)).double() + 0.5) / n
    y = (z * n / 4).long() % 2
    found = compare_calibration(z, z / 2, y)
    assert found.difference == pytest.approx(float(rank_ece(z, y) - rank_ece(z / 2, y)), rel=1e-9)


@pytest.mark.parametrize("odd", "ab")
@pytest.mark.parametrize("task", ["binary", "multiclass", "last"])
def test_logits_beside_probabilities_and_the_conversion_that_is_advised(task, odd):
    logits, y = multiclass(1000)
    options = {"task": "multiclass", "num_classes": 4}
    if task == "binary":
        logits, y, options = logits[:, 0], y == 0, {}
    elif task == "last":
        logits, y = logits.view(200, 5, 4), y.view(200, 5)
        options |= {"class_dim": -1, "robust": True}
    order = 1 if odd == "a" else -1
    probs = logits.sigmoid() if task == "binary" else logits.softmax(-1)
    given = (2 * logits, probs)[::order]
    with pytest.raises(ValueError, match=f"Convert only preds_{odd}") as refusal:
        compare_calibration(*given, y, **options)
    with pytest.warns(UserWarning, match="from_logits=True applies to both") as caught:
        compare_calibration(*given, y, **options, from_logits=True)
    expected = compare_calibration(*(2 * logits, logits)[::order], y, **options, from_logits=True)
    for message in refusal.value, *(x.message for x in caught):
        advised = re.search(r"pass (preds_\w\.\w+\(.*?\))", str(message))[1]
        converted = eval(advised, {f"preds_{odd}": 2 * logits})
        found = compare_calibration(*(converted, probs)[::order], y, **options)
        assert_same(found, expected, 1e-4)


def test_log_probabilities_and_percentages_beside_probabilities():
    z, y = binary(500, dtype=torch.float64)
    for given, advice, converted in (
        (z.log(), r"preds_b\.exp\(\)", z.log().exp()),
        (100 * z, "preds_b / 100", 100 * z / 100),
    ):
        with pytest.raises(ValueError, match=advice):
            compare_calibration(z**2, given, y)
        assert_same(compare_calibration(z**2, converted, y), compare_calibration(z**2, z, y))


def test_faults_that_no_conversion_mends_keep_their_own_errors():
    z, y = binary(200)
    with pytest.raises(ValueError, match="If these are logits, pass from_logits=True"):
        compare_calibration(z.logit(), 2 * z.logit(), y)
    with pytest.raises(ValueError, match="holds NaN"):
        compare_calibration(z, z * torch.nan, y)
    with pytest.raises(ValueError, match="the label 2"):
        compare_calibration(z, z, y, target_b=2 * y)
    with pytest.raises(ValueError, match="sample_weight holds -1"):
        compare_calibration(z, z, y, sample_weight=-torch.ones(200))
    with pytest.raises((TypeError, ValueError), match="robust"):
        compare_calibration(z, z, y, robust="yes")


def test_pixels_are_pointed_to_robust_and_then_copies_add_no_evidence():
    z, y = binary(1000)
    data = z, z**1.3, y
    copies = [x[:, None].expand(-1, 16) for x in data]
    with pytest.warns(
        UserWarning, match=r"16 entries.*Pass robust=True\. If.*flatten them"
    ) as seen:
        overstated = compare_calibration(*copies)
    assert "RobustReport" not in str(seen[0].message)
    assert_same(compare_calibration(*(x.flatten() for x in copies)), overstated)
    found, once = compare_calibration(*copies, robust=True), compare_calibration(*data)
    assert_same(found[:4], compare_calibration(*data, robust=True)[:4], 1e-6)
    assert found.high - found.low == pytest.approx(float(once.high - once.low), rel=0.1)
    assert found.difference == pytest.approx(
        float(once.difference), abs=float(once.high - once.low) / 10
    )


def test_two_constant_models_give_students_interval_of_the_units_means():
    rng = np.random.default_rng(0)
    y = rng.random((800, 20)) < rng.uniform(0.2, 0.85, (800, 1))
    found = compare_calibration(*(np.full(y.shape, z) for z in (0.6, 0.45)), y, robust=True)
    each = (y.mean(1) - 0.6) ** 2 - (y.mean(1) - 0.45) ** 2
    test = stats.ttest_1samp(each, 0)
    assert found.difference == pytest.approx(each.mean(), rel=1e-6)
    assert found.high - found.low == pytest.approx(np.ptp(test.confidence_interval()), rel=5e-3)
    assert found.pvalue == pytest.approx(test.pvalue, rel=0.02)


def test_clusters_are_rows_in_any_order_and_under_any_ids():
    z, y = binary(3000, dtype=torch.float64)
    rows = compare_calibration(*(x.view(100, 30) for x in (z, z**1.3, y)), robust=True)
    order = torch.randperm(3000)
    for ids in order // 30 * -7919, [f"patient {i // 30}" for i in order.tolist()]:
        assert_same(compare_calibration(z[order], z[order] ** 1.3, y[order], cluster=ids), rows)
    swapped = compare_calibration(z**1.3, z, y, cluster=torch.arange(3000) // 30)
    assert_same(tuple(swapped), (-rows.difference, -rows.high, -rows.low, *rows[3:]))
    assert list(compare_calibration(z, z, y, robust=True)) == [0, 0, 0, 1, 3000]


def test_only_the_ratios_of_weights_matter_and_zero_drops_an_entry():
    z, y = binary(600)
    weight, a = torch.rand(600, dtype=torch.float64) + 0.2, z.clone()
    expected = compare_calibration(z[100:], z[100:] ** 2, y[100:], sample_weight=weight[100:])
    weight[:100], a[:100] = 0, torch.nan
    for factor in 1e-300, 1e307:
        assert_same(compare_calibration(a, z**2, y, sample_weight=weight * factor), expected)


def test_robust_classes_are_binary_problems_whose_average_allows_for_their_dependence():
    z, y = (x.view(100, 10) for x in binary(1000))
    alone = compare_calibration(z, z**1.3, y, robust=True)
    a, b, labels = (torch.stack([x, x, x], 1) for x in (z, z**1.3, y))
    labels[:, 1] = -1
    options = {"task": "multilabel", "num_labels": 3, "ignore_index": -1, "robust": True}
    with pytest.warns(UserWarning, match=r"labels \[1\] have fewer"):
        assert_same(compare_calibration(a, b, labels, **options), alone)
        each = compare_calibration(a, b, labels, **options, average=None)
    assert_same([x[2] for x in each], list(alone))
    assert each.difference[1].isnan() and each.pvalue[1].isnan()


def test_units_that_are_too_few_or_dependent_warn():
    z, y = binary(1000)
    with pytest.warns(UserWarning, match="Too few independent units.*: 5,"):
        compare_calibration(z, z**2, y, cluster=torch.arange(1000) % 5)
    with pytest.warns(UserWarning, match="Too few independent units.*: 1,"):
        assert compare_calibration(z, z**2, y, cluster=[3] * 1000).pvalue.isnan()
    with pytest.warns(UserWarning, match="at least two samples"):
        assert compare_calibration([], [], [], robust=True).difference.isnan()
    with pytest.warns(UserWarning, match="Neighbouring rows"):
        compare_calibration(*(x.view(200, 5) for x in (z, z**2, y.sort().values)), robust=True)


@pytest.mark.parametrize("robust", [False, True])
def test_it_runs_on_an_accelerator_and_off_the_default_device(robust):
    a, y = multiclass(300)
    options = CLASSES | {"mode": "classwise", "average": None, "robust": robust}
    data, expected = (a, a / 2, y), compare_calibration(a, a / 2, y, **options)
    with accelerator(CPU) as device:
        found = [x.hidden for x in compare_calibration(*(x.to(device) for x in data), **options)]
    assert_same(found, list(expected))
    with torch.device("meta"):
        found = compare_calibration(*data, **options)
    assert_same(found, expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["400 patients", "5,000 samples, 10% of negatives kept"])
def test_the_robust_coverage(name):
    rejected, covered = study_robust.compare(name, "Sharpened by 1.5, and calibrated", 60)
    assert covered >= 0.9 and rejected >= 0.25
