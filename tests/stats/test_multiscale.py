"""The multiscale estimate: its scales against their definition, and a subset of the study."""

import numpy as np
import pytest
import torch
from scipy import stats

from benchmarks.studies.estimation_cases import MILD, WAVE
from benchmarks.studies.study_estimates import (
    assess,
    classwise_share,
    imagenet_order,
    interval_figures,
)
from tests.support import SHARED, assert_same, binary, feed, multiclass, needs_shared
from torch_rankece import MultiscaleECE
from torch_rankece._inputs.options import Options
from torch_rankece._reports.calibration_report import ReportMeasure
from torch_rankece._stats.blocks import nested_blocks, refined_blocks
from torch_rankece._stats.measure import tallies
from torch_rankece._stats.multiscale_ece import scale_estimates
from torch_rankece.functional import calibration_report, multiscale_ece, multiscale_ece_interval


def matrix(z, blocks):
    """The a_ik of a scale; without `blocks`, of rankECE."""
    step = 0.8 * z * (1 - z) / np.sum(z * (1 - z)) + 0.2 / len(z)
    position = ((z[:, None] > z) + (z[:, None] == z) / 2) @ step
    key = z if blocks is None else np.floor((position + 1e-9) * blocks)
    _, block, size = np.unique(key, return_inverse=True, return_counts=True)
    m, apart = size[block], np.abs(block[:, None] - block)
    a = (apart == 0) * 2 / m + (apart == 1) / np.outer(m, m)
    return a - np.diag(np.diag(a))


@pytest.mark.parametrize("levels", [None, 200, 7])
def test_each_scale_is_its_quadratic_form(levels):
    z, y = (x.numpy() for x in binary(600, levels=levels, dtype=torch.float64))
    found, r = scale_estimates(next(tallies(ReportMeasure().samples(Options(), z, y)))), y - z
    matrices = [matrix(z, blocks) for blocks in (2, 8, 32, 128, None)]
    np.testing.assert_allclose(found.estimate[0], [r @ a @ r / 1200 for a in matrices], 1e-9)
    expected = [r**2 @ a**2 @ r**2 / 2 / 600**2 for a in matrices]
    np.testing.assert_allclose(found.variance[0], expected, 1e-9)


def test_one_value_gives_the_unbiased_square_and_the_interval_of_a_proportion():
    data = [0.5] * 40_000, torch.arange(40_000) < 20_800
    assert multiscale_ece(*data) == pytest.approx(0.02**2 - 0.25 / 40_000)
    expected = [(0.02 + sign * 1.96 * 0.0025) ** 2 for sign in (-1, 1)]
    assert list(map(float, multiscale_ece_interval(*data))) == pytest.approx(expected, rel=0.04)


def test_the_class_the_functions_and_the_report_agree():
    z, y = binary(3000, levels=500)
    order, report = torch.randperm(3000), calibration_report(z, y, confidence_level=0.8)
    metric = feed(MultiscaleECE(), z[order], y[order])
    assert metric.compute() == multiscale_ece(z, y) == report["multiscale_ece"]
    ends = report["multiscale_ece_low"], report["multiscale_ece_high"]
    assert_same(
        [metric.confidence_interval(0.8), multiscale_ece_interval(z, y, confidence_level=0.8)],
        [ends] * 2,
    )
    assert_same(feed(MultiscaleECE(resolution=65_536), z, y).compute(), metric.compute(), 1e-5)
    assert_same(report["bias"], (z.double() - y).mean())


def test_it_is_raised_to_zero_only_after_averaging():
    z = torch.rand(1000, 400)
    data, options = (z, torch.rand_like(z) < z), {"task": "multilabel", "num_labels": 400}
    each = multiscale_ece(*data, average=None, **options)
    assert each.min() == 0 and 0 <= multiscale_ece(*data, **options) < each.mean() / 2


def test_bias_is_confidence_less_accuracy():
    logits, y = multiclass(2000)
    bias = calibration_report(logits, y, task="multiclass", num_classes=4, from_logits=True)["bias"]
    gap = logits.softmax(1).amax(1).mean() - (logits.argmax(1) == y).float().mean()
    assert 0 < bias == pytest.approx(float(gap), abs=1e-6)


@pytest.mark.parametrize("seed", range(40))
def test_tiny_and_degenerate_samples_give_ordered_finite_figures(seed):
    data = binary(2 + seed % 11, seed, levels=1 + seed % 4)
    low, high = multiscale_ece_interval(*data)
    assert 0 <= low <= multiscale_ece(*data) <= high < torch.inf


@pytest.mark.slow
def test_error_and_coverage():
    names = "Linear", "Sawtooth", "network, calibrated", MILD, "deciles, temperature 1.5", WAVE
    found = {name: assess(name, 1000, 300) for name in names}
    ratios = [x["Multiscale"] for x in found.values()]
    assert stats.gmean(ratios) <= 1.1 and max(ratios) <= 2
    assert min(found[name]["coverage"] for name in names[:-1]) >= 0.92
    assert found[MILD]["width"] <= 0.4


@pytest.mark.parametrize("n", [5, 40, 200, 3000])
def test_a_label_does_not_depend_on_how_long_the_others_are(n):
    z = torch.rand(10_000, 2)
    y = ((z * n / 8).floor() % 2).long()  # so fine an error that the finest scales are chosen
    y[n:, 1] = -1
    options = {"task": "multilabel", "num_labels": 2, "average": None, "ignore_index": -1}
    together = multiscale_ece_interval(z, y, **options)
    assert_same(tuple(end[1] for end in together), multiscale_ece_interval(z[:n, 1], y[:n, 1]))


def test_a_narrow_error_that_the_estimate_mostly_misses_is_still_covered():
    found = assess("Beta(.3, .7), z − z³⁰/2", 1000, 300)
    assert found["detected"] > 0.8 and found["coverage"] >= 0.92


def test_a_narrow_error_is_covered_at_the_size_where_it_is_just_being_found():
    assert interval_figures("uniform, z − z⁴⁰/2", 3000, 400)[0] >= 0.9


def test_a_rare_label_is_covered():
    assert interval_figures("logits N(−9, 4²), too low", 1000, 200)[0] >= 0.92


def test_only_the_blocks_around_a_narrow_error_are_split():
    z = (torch.arange(8192.0) + 0.5) / 8192
    y = (z.double().cumsum(0) + 0.5).floor().diff(prepend=torch.zeros(1))  # as calibrated as can be
    sizes = []
    for labels in y, y.where(z < 0.99, 0):
        tally = next(tallies(ReportMeasure().samples(Options(), z, labels)))
        refined = refined_blocks(nested_blocks(tally), tally.n, torch.zeros(1, dtype=torch.int64))
        assert refined.r.sum() == pytest.approx(float((labels - z).sum()), abs=1e-9)
        sizes.append(refined.count[refined.count > 0].tolist())
    assert sizes[0] == [4096, 4096] and sum(sizes[1]) == 8192
    assert sizes[1][0] == 4096 and sizes[1][-1] < 82 and len(sizes[1]) < 40


@pytest.mark.parametrize("levels", [None, 5])
def test_a_higher_level_gives_a_wider_interval(levels):
    data = binary(3000, levels=levels, power=1.5)
    ends = [multiscale_ece_interval(*data, confidence_level=x) for x in (0.01, 0.5, 0.95, 0.9999)]
    low, high = torch.tensor(ends).T
    assert (low.diff() < 0).all() and (high.diff() > 0).all()
    assert low[0] < multiscale_ece(*data) < high[0]


def test_the_classwise_average_finds_most_of_the_error():
    assert 0.8 <= classwise_share(4, 1.5, repeats=10) <= 1.1


@pytest.mark.slow
@needs_shared
def test_it_orders_two_imagenet_models():
    found = imagenet_order(SHARED / "data/imagenet_3_models.npz", 500)
    assert found["rank_ece"] < 0.85 and found["multiscale_ece"] >= 0.98
