"""resolution=."""

import numpy as np
import pytest
import torch

from tests.support import assert_same, binary, feed
from torch_rankece import SKCE, BinnedECE, CalibrationReport, CalibrationTest, RankECE
from torch_rankece.functional import calibration_report


def state_bytes(metric):
    return sum(x.nbytes for name in metric._defaults for x in getattr(metric, name))


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (RankECE, {}),
        (RankECE, {"ties": "random"}),
        (BinnedECE, {"strategy": "quantile"}),
        (CalibrationTest, {"method": "monte_carlo", "n_resamples": 99}),
        (CalibrationReport, {"n_bins": 10}),  # 0.7 must stay in [0.7, 0.8)
        (SKCE, {}),
        (SKCE, {"estimator": "linear"}),
    ],
)
def test_predictions_in_separate_cells_are_recovered(kind, options):
    data = binary(400, levels=20)
    found = feed(kind(resolution=65_536, **options), *data).compute()
    assert_same(found, feed(kind(**options), *data).compute(), rtol=1e-6)


def test_it_is_close_on_continuous_predictions():
    data = binary(500_000)
    found = feed(CalibrationReport(resolution=65_536), *data, 50_000).compute()
    exact = calibration_report(*data)
    assert exact["rank_ece_low"] < found["rank_ece"] < exact["rank_ece_high"]
    assert found["ece"] == pytest.approx(float(exact["ece"]), abs=1e-5)


def test_the_result_is_bit_for_bit_the_same_in_any_order():
    z, y = binary(5000)
    order = torch.randperm(5000)
    shuffled = feed(RankECE(resolution=256), z[order], y[order], 999).compute()
    assert shuffled == feed(RankECE(resolution=256), z, y).compute()


@pytest.mark.parametrize("resolution", [2, 16, 1024])
def test_even_a_coarse_grid_keeps_a_calibrated_model_calibrated(resolution):
    rng = np.random.default_rng(resolution)
    z = rng.choice([0.013, 0.3, 0.999], (20_000, 200))
    metric = CalibrationTest(task="multilabel", num_labels=200, average=None, resolution=resolution)
    metric.update(z, rng.random(z.shape) < z)
    assert (metric.compute() <= 0.05).sum() <= 18  # 10 expected, standard deviation 3


def test_the_state_is_bounded():
    grid, bins, batch = RankECE(resolution=65_536), BinnedECE(), binary(1000)
    for _ in range(200):
        grid.update(*batch)
        bins.update(*batch)
        assert state_bytes(grid) <= 2 * 2**20 and state_bytes(bins) < 400_000
    bins.compute()
    assert state_bytes(bins) == 3 * 15 * 8


def test_counts_stay_exact_past_two_to_the_31():
    metric = CalibrationReport(resolution=64)
    metric.update([0.25] * 4, [1, 0, 0, 0])
    for _ in range(33):
        metric.merge_state(metric)
    metric.update([0.25], [1])
    report = metric.compute()
    assert report["n"] == 2**35 + 1 and report["pvalue"] > 0.5
    assert abs(report["rank_ece"]) < 1e-10
    for _ in range(8):
        metric.merge_state(metric)
    with pytest.raises(OverflowError, match="fewer than"):
        metric.compute()


def test_shuffling_billions_of_counted_samples_is_refused():
    metric = RankECE(resolution=64, ties="random")
    metric.update([0.25] * 4, [1, 0, 0, 0])
    for _ in range(30):
        metric.merge_state(metric)
    with pytest.raises(ValueError, match="300,000,000"):
        metric.compute()
