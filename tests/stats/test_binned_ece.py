"""Binned ECE against torchmetrics and against a loop over the bins."""

import numpy as np
import pytest
import torch
from torchmetrics.functional import calibration_error

from tests.support import assert_same, binary, feed, multiclass
from torch_rankece import BinnedECE, CalibrationReport
from torch_rankece.functional import binned_ece, calibration_report, robust_report


def looped(z, y, edges, debias=False):
    z, y = z.numpy(), y.numpy()
    index = np.digitize(z, np.asarray(edges)[1:-1])
    bins = [(y - z)[index == j] for j in np.unique(index)]
    return sum((r.sum() ** 2 - debias * (r**2).sum()) / len(r) for r in bins) / len(z)


@pytest.mark.parametrize("norm", ["l1", "l2", "max"])
def test_it_agrees_with_torchmetrics(norm):
    logits, y = multiclass(2000)
    for data, options in [
        (binary(5000), {"task": "binary"}),
        ((logits.softmax(1), y), {"task": "multiclass", "num_classes": 4, "n_bins": 7}),
    ]:
        expected = calibration_error(*data, norm=norm, **options).double()
        assert_same(binned_ece(*data, norm=norm, **options), expected, rtol=1e-4)


def test_a_prediction_of_one_is_in_the_last_bin():
    assert binned_ece([0.95, 1], [1, 0], n_bins=10, norm="l1") == pytest.approx(0.475)


def test_perfect_predictions_give_a_float_zero():
    assert_same(binned_ece([0, 1, 0, 1], [0, 1, 0, 1], norm="l2"), torch.tensor(0.0).double())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("bins", [3, 10, 15, 49, 100])
def test_an_edge_belongs_to_the_bin_above_it(bins, dtype):
    edges = torch.tensor([j / bins for j in range(bins + 1)], dtype=dtype)
    z = torch.cat([edges, edges[1:].nextafter(torch.zeros_like(edges[1:]))])
    y = torch.randint(2, z.shape)
    expected = pytest.approx(looped(z, y, edges), rel=1e-12)
    assert binned_ece(z, y, n_bins=bins) == expected
    for rule in bins, [j / bins for j in range(bins + 1)]:
        assert binned_ece(z, y, n_bins=rule) == expected
        assert calibration_report(z, y, n_bins=rule)["binned_ece"] == expected


@pytest.mark.parametrize("debias", [False, True])
@pytest.mark.parametrize(
    ("n", "rule", "edges"),
    [
        (1000, "cbrt", np.arange(11) / 10),
        (999, "cbrt", np.arange(10) / 9),
        (1000, "sqrt", np.arange(32) / 31),
        (1000, np.array([0, 0.05, 0.5, 1]), [0, 0.05, 0.5, 1]),
        (100_000, 15, np.arange(16) / 15),
    ],
)
def test_every_rule_for_the_bins(n, rule, edges, debias):
    z, y = binary(n, dtype=torch.float64)
    found = feed(BinnedECE(n_bins=rule, debias=debias), z, y, 700).compute()
    assert found == pytest.approx(looped(z, y, edges, debias), rel=1e-10)


def test_quantile_bins_have_equal_counts():
    z, y = binary(1000, dtype=torch.float64)
    expected = (y - z)[z.argsort()].reshape(8, -1).mean(1).square().mean()
    assert_same(binned_ece(z, y, n_bins=8, strategy="quantile"), expected)


def test_quantile_bins_never_split_a_tie():
    z, y = binary(1000, levels=3, dtype=torch.float64)
    expected = looped(z, y, [0, 0.2, 0.5, 0.8, 1])
    assert binned_ece(z, y, n_bins=50, strategy="quantile") == pytest.approx(expected)


@pytest.mark.parametrize("bins", [10, 49])
def test_a_float32_on_an_edge_stays_on_it_when_widened(bins):
    edges = torch.arange(bins + 1, dtype=torch.float64) / bins
    on = edges.float()
    z = torch.cat([on, on, on.nextafter(torch.zeros(1)), on.nextafter(torch.ones(1))])
    y = torch.randint(2, z.shape)
    expected = pytest.approx(looped(z, y, on), rel=1e-12)
    for rule in bins, edges.tolist():
        assert binned_ece(z.tolist(), y, n_bins=rule) == expected
        assert calibration_report(z.double(), y, n_bins=rule)["binned_ece"] == expected
        narrow, wide = (robust_report(x, y, n_bins=rule)["ece"] for x in (z, z.double()))
        assert_same(narrow, wide)
        mixed = CalibrationReport(n_bins=rule)
        mixed.update(z[1:], y[1:])
        mixed.update(z[:1].double(), y[:1])
        assert mixed.compute()["binned_ece"] == expected


def test_an_edge_just_above_a_round_number_keeps_it_below():
    z, y = torch.tensor([0, 0.25, 0.5, 0.75], dtype=torch.float64), torch.tensor([1, 0, 1, 0])
    edges = [0, 1e-300, 0.5 + 1e-12, 1]
    expected = pytest.approx(looped(z, y, edges))
    assert binned_ece(z, y, n_bins=edges) == expected
    assert calibration_report(z, y, n_bins=edges)["binned_ece"] == expected
