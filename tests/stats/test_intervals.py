"""Intervals and the excess risk bound."""

import math

import pytest
import torch
from scipy import stats

from benchmarks.studies.scenarios import CURVES, PREDICTIONS, Model, among
from benchmarks.studies.study_tests import coverage
from tests.support import assert_same, binary, feed
from torch_rankece import BinnedECE, RankECE
from torch_rankece.functional import (
    binned_ece,
    binned_ece_interval,
    excess_risk_bound,
    rank_ece,
    rank_ece_interval,
)


def around(centre, half):
    return centre - half, centre + half


def test_without_ties_it_is_the_normal_interval_of_the_neighbour_products():
    z, y = binary(5000, dtype=torch.float64)
    r = (y - z)[z.argsort()]
    p = r[1:] * r[:-1]
    variance = (p @ p + 2 * p[1:] @ p[:-1] - 2 * p[2:] @ p[:-2]) / 5000 - (p.sum() / 5000) ** 2
    half = stats.norm.ppf(0.95) * (variance / 5000).sqrt()
    assert_same(rank_ece_interval(z, y, confidence_level=0.9), around(p.sum() / 5000, half))


def test_one_tie_gives_the_square_of_the_interval_for_a_proportion():
    ends = rank_ece_interval([0.5] * 40_000, torch.arange(40_000) < 20_800)
    expected = [(0.02 + sign * 1.96 * 0.0025) ** 2 for sign in (-1, 1)]
    assert [float(end) for end in ends] == pytest.approx(expected, abs=1e-5)


def test_the_papers_bounds():
    z, y = binary(2000)
    half = math.sqrt(81 * math.log(2 / 0.05) / (32 * 2000))
    assert_same(rank_ece_interval(z, y, method="finite"), around(rank_ece(z, y), half))
    half = math.sqrt(18 * math.log(2 / 0.05) / 2000)
    for rule, bins in (15, 15), ("sqrt", 44), ([0, 0.5, 1], 2):
        expected = around(binned_ece(z, y, n_bins=rule), half + bins / 2000)
        assert_same(binned_ece_interval(z, y, n_bins=rule), expected)
    high = rank_ece_interval(z, y)[1]
    assert_same(excess_risk_bound(z, y, pieces=3), (high + 32 / 2000).sqrt())


def test_the_metrics_give_the_same():
    data = binary(500, levels=40)
    metric = feed(RankECE(), *data)
    assert_same(metric.confidence_interval(0.8), rank_ece_interval(*data, confidence_level=0.8))
    assert_same(metric.excess_risk_bound(2), excess_risk_bound(*data, pieces=2))
    assert_same(feed(BinnedECE(), *data).confidence_interval(), binned_ece_interval(*data))
    with pytest.raises(ValueError, match="proved for strategy='uniform'"):
        feed(BinnedECE(strategy="quantile"), *data).confidence_interval()


@pytest.mark.parametrize("seed", range(30))
def test_the_interval_holds_the_estimate_on_tiny_samples(seed):
    data = binary(2 + seed % 7, seed, levels=1 + seed % 5)
    low, high = rank_ece_interval(*data)
    assert low <= rank_ece(*data) <= high


@pytest.mark.slow
@pytest.mark.parametrize("curve", ["calibrated", "temperature 1.5"])
@pytest.mark.parametrize(
    "name", ["uniform", "logits N(3, 2²)", "bfloat16 (ties)", "deciles (ties)"]
)
def test_coverage(name, curve):
    covered, width = coverage(Model(PREDICTIONS[name], CURVES[curve]), 5000, 1000)
    assert covered >= 0.93 and width < 1.25
    assert "ties" in name or covered <= 0.97


@pytest.mark.slow
def test_coverage_where_a_normal_interval_fails():
    assert coverage(Model(PREDICTIONS["logits N(−6, 1)"]), 200, 1000)[0] > 0.93
    assert (
        coverage(Model(PREDICTIONS["logits N(−6, 1)"], CURVES["temperature 1.1"]), 5000, 400)[0]
        > 0.93
    )
    assert coverage(Model(among(0.5, 0.99), lambda z: z - 0.16 * z * (1 - z)), 2000, 2000)[0] > 0.93
