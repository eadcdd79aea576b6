"""The bins of the reliability diagram, as a table."""

import json

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.calibration import calibration_curve

from tests.support import binary, feed, multiclass, python
from torch_rankece import CalibrationReport, RobustReport
from torch_rankece.functional import binned_ece, reliability_table


def columns(rows):
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


@pytest.mark.parametrize("strategy", ["uniform", "quantile"])
def test_the_bins_are_those_of_scikit_learn_with_the_intervals_of_scipy(strategy):
    z, y = binary(1000, dtype=torch.float64)
    rows = reliability_table(z, y, n_bins=8, strategy=strategy, confidence_level=0.9)
    found = columns(rows)
    expected = calibration_curve(y, z, n_bins=8, strategy=strategy)
    np.testing.assert_allclose([found["observed"], found["predicted"]], expected)
    for row in rows:
        inside = y[(z >= row["bin_low"]) & (z < row["bin_high"])]
        wilson = stats.binomtest(int(inside.sum()), len(inside)).proportion_ci(0.9, "wilson")
        assert row["n"] == len(inside)
        assert (row["observed_low"], row["observed_high"]) == pytest.approx(wilson)
    assert json.loads(json.dumps(rows)) == rows
    assert {type(x) for row in rows for x in row.values()} == {float}


@pytest.mark.parametrize("n_bins", [10, "cbrt", [0, 0.3, 0.35, 1]])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_rows_add_up_to_the_ece_with_predictions_on_the_edges(n_bins, dtype):
    z, y = binary(1000, levels=20, dtype=dtype)
    x = columns(reliability_table(z, y, n_bins=n_bins))
    ece = x["n"] @ abs(x["observed"] - x["predicted"]) / 1000
    assert ece == pytest.approx(float(binned_ece(z, y, n_bins=n_bins, norm="l1")))


def test_empty_bins_are_left_out_and_an_interval_holds_its_share():
    rows = reliability_table([0.15] * 7 + [1.0] * 13, [0] * 7 + [1] * 13, n_bins=10)
    assert [(x["bin_low"], x["bin_high"], x["n"]) for x in rows] == [(0.1, 0.2, 7), (0.9, 1, 13)]
    assert (rows[0]["observed_low"], rows[1]["observed_high"]) == (0, 1)


@pytest.mark.parametrize("strategy", ["uniform", "quantile"])
def test_weighted_bins_are_weighted_means_between_their_edges(strategy):
    z, y = binary(3000, levels=37, dtype=torch.float64)
    weight = 1 + 2 * z
    rows = reliability_table(z, y, n_bins=5, strategy=strategy, sample_weight=weight)
    assert len(rows) == 5
    for row in rows:
        inside = (z >= row["bin_low"]) & ((z < row["bin_high"]) | (row["bin_high"] == 1))
        means = [np.average(x[inside], weights=weight[inside]) for x in (z, y)]
        assert [row["n"], row["predicted"], row["observed"]] == pytest.approx(
            [int(inside.sum()), *means]
        )


def test_a_row_says_which_class_was_binned():
    logits, target = multiclass(500)
    options = {"task": "multiclass", "num_classes": 4, "mode": "classwise", "from_logits": True}
    logits[:, 2] += 2
    alone = reliability_table(logits.softmax(1)[:, 2], target == 2)
    assert reliability_table(logits, target, **options) == [{"class": "2"} | x for x in alone]
    named = reliability_table(logits, target, class_index=1, class_names=list("abcd"), **options)
    assert {row["class"] for row in named} == {"b"}


@pytest.mark.parametrize("strategy", ["uniform", "quantile"])
@pytest.mark.parametrize("kind", [CalibrationReport, RobustReport])
def test_the_reports_give_the_same_rows(kind, strategy):
    data, options = binary(600), {"n_bins": 7, "confidence_level": 0.8}
    found = feed(kind(**options), *data).reliability_table(strategy=strategy)
    rows = reliability_table(*data, robust=kind is RobustReport, strategy=strategy, **options)
    assert found == [pytest.approx(row) for row in rows]


def test_too_few_samples_give_no_rows_and_dependent_ones_a_warning():
    with pytest.warns(UserWarning, match="at least two"):
        assert reliability_table([], []) == []
    with pytest.warns(UserWarning, match="Each row of the batch holds 10 entries"):
        reliability_table(*(x.view(30, 10) for x in binary(300)))


@pytest.mark.slow
def test_the_table_needs_no_matplotlib():
    code = """
import sys, torchmetrics
sys.modules.update({name: None for name in [*sys.modules, "matplotlib"] if "matplotlib" in name})
from torch_rankece import CalibrationReport, functional
report, data = CalibrationReport(), ([0.2, 0.6], [0, 1])
report.update(*data)
print(len(report.reliability_table()), len(functional.reliability_table(*data)))
"""
    assert python("-c", code) == "2 2\n"
