"""The robust report: against independent computations, and a subset of the study."""

import numpy as np
import pytest
import torch
from scenarios import calibrated, temperature
from scipy import stats
from sklearn.metrics import brier_score_loss
from study_robust import share, simulate
from support import SHARED, assert_same, binary, needs_shared

from torch_rankece import RobustReport
from torch_rankece.functional import calibration_report, robust_report


def weighted_ece(z, y, w, bins=15):
    cell = np.digitize(z, np.arange(1, bins) / bins)
    return np.abs(np.bincount(cell, w * (y - z))).sum() / w.sum()


def assert_weighted_means(z, y, w, **more):
    report = robust_report(z, y, sample_weight=w, **more)
    assert report["ece"] == pytest.approx(weighted_ece(z, y, w), rel=1e-10)
    assert report["brier"] == pytest.approx(brier_score_loss(y, z, sample_weight=w), rel=1e-10)
    assert report["bias"] == pytest.approx(np.average(z - y, weights=w), rel=1e-9)


def test_weighted_means():
    z, y = (x.numpy() for x in binary(3000, levels=30, dtype=torch.float64))
    assert_weighted_means(z, y, np.random.default_rng(0).exponential(size=3000))


@needs_shared
def test_basketball_games_are_not_rejected():
    data = np.load(SHARED / "data/march_madness_in_game.npz")
    z, y, game = data["preds"], data["target"], data["cluster"]
    assert calibration_report(z, y)["pvalue"] < 1e-50
    assert robust_report(z, y, cluster=game)["pvalue"] > 0.1
    assert_weighted_means(z, y, 1 / np.bincount(game)[game], cluster=game)


def test_one_value_gives_the_products_across_units_and_nearly_students_test():
    rng = np.random.default_rng(0)
    y = rng.random((200, 50)) < rng.uniform(0.32, 0.72, (200, 1))
    report, means = robust_report(np.full(y.shape, 0.5), y), y.mean(1) - 0.5
    across = np.outer(means, means)[~np.eye(200, dtype=bool)].mean()
    assert report["multiscale_ece"] == pytest.approx(across, rel=1e-9)
    assert report["pvalue"] == pytest.approx(1.5 * stats.ttest_1samp(means, 0).pvalue, rel=0.4)


def test_copies_within_a_unit_add_no_evidence():
    z, y = binary(300)
    once, often = robust_report(z, y), robust_report(*(x[:, None].expand(-1, 64) for x in (z, y)))
    assert_same(often | {"n": often["n"] / 64}, once, 1e-7)


def test_the_logarithm_keeps_falling_with_the_evidence():
    found = [robust_report(*binary(n, power=2))["log10_pvalue"] for n in (200, 800, 3200, 50_000)]
    assert found == sorted(found, reverse=True) and -torch.inf < found[-1] < -50


@pytest.mark.parametrize("z", [0.0, 0.3, 1.0])
@pytest.mark.parametrize("y", [0, 1])
def test_units_that_all_agree(z, y):
    report = robust_report([z] * 100, [y] * 100)
    assert report["multiscale_ece"] == pytest.approx((z - y) ** 2)
    assert report["pvalue"] == 1 if z == y else report["pvalue"] < 1e-6
    assert not any(value.isnan() for value in report.values())


def test_no_positive_where_a_few_were_expected_is_no_alarm():
    assert robust_report(torch.full((30, 400), 0.03), torch.zeros(30, 400))["pvalue"] > 0.2


def test_too_few_units_warn():
    z, y = binary(1000)
    with pytest.warns(UserWarning, match="Too few independent units.*: 5,"):
        robust_report(z.view(5, -1), y.view(5, -1))
    with pytest.warns(UserWarning, match=r"Too few.*1\.0 allowing for their sizes and weights"):
        robust_report(z, y, sample_weight=[1e6] + [1] * 999)
    with pytest.warns(UserWarning, match="Too few"):
        report = robust_report(z, y, cluster=[7] * 1000)
    assert report["pvalue"].isnan() and report["multiscale_ece"].isnan() and report["ece"] > 0


@pytest.mark.parametrize(
    "name", ["30 images", "30 images, 1% positives", "400 patients, five values"]
)
def test_level_and_coverage(name):
    null, other = simulate(name, calibrated, 200), simulate(name, temperature(1.5), 60)
    assert share(null["pvalue"] <= 0.05) <= 0.07 and share(null["pvalue"] <= 0.01) <= 0.02
    assert share(null["covered"]) >= 0.92 and share(other["covered"]) >= 0.92


def test_thinned_negatives_are_weighted_back():
    found = simulate("5,000 samples, 10% of negatives kept", temperature(1.5), 40)
    assert share(found["pvalue"] <= 0.05) > 0.9 and share(found["covered"]) >= 0.92


def test_the_error_bars_are_those_of_the_units():
    z, y = binary(400, dtype=torch.float64)

    def bars(metric, *data):
        metric.update(*data)
        return np.array(metric.plot_reliability()[1].collections[0].get_segments())[..., 1]

    copies = bars(RobustReport(n_bins=2), *(x[:, None].expand(-1, 100) for x in (z, y)))
    halves = [stats.binomtest(int(y[half].sum()), int(half.sum())) for half in (z < 0.5, z >= 0.5)]
    np.testing.assert_allclose(
        copies, [x.proportion_ci(method="wilson") for x in halves], atol=0.006
    )
