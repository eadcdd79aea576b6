"""The cumulative tests and Spiegelhalter's."""

import math

import mpmath
import numpy as np
import pytest
import torch
from scipy import stats

from benchmarks.studies.scenarios import NULLS
from benchmarks.studies.study_tests import rejections
from tests.support import assert_same, binary, feed
from torch_rankece import CalibrationTest
from torch_rankece.functional import calibration_test

METHODS = ["kuiper", "kolmogorov_smirnov", "spiegelhalter"]


@pytest.mark.parametrize("n", [300, 200_000])
@pytest.mark.parametrize("levels", [None, 10])
def test_the_statistics_by_their_definitions(n, levels):
    z, y = (x.numpy() for x in binary(n, levels=levels, power=1.01, dtype=torch.float64))
    sums = np.bincount(np.unique(z, return_inverse=True)[1], y - z)
    c = np.append(0, sums.cumsum()) / np.sqrt(z @ (1 - z))
    brier, mean = np.mean((y - z) ** 2), np.mean(z * (1 - z))
    score = (brier - mean) / (np.sqrt((1 - 2 * z) ** 2 @ (z * (1 - z))) / n)
    results = [calibration_test(z, y, method=method) for method in METHODS]
    assert [float(x.statistic) for x in results] == pytest.approx([np.ptp(c), abs(c).max(), score])
    assert results[2].pvalue == pytest.approx(2 * stats.norm.sf(abs(score)))


@pytest.mark.parametrize("excess", [0, 4, 11, 18, 30, 60, 150, 500, 2000])
def test_the_tails_match_the_other_series_for_brownian_motion(excess):
    """Those in exp(-k²π²/x²), which need hundreds of digits far out."""
    data = [0.5] * 10_000, torch.arange(10_000) < 5000 + excess
    with mpmath.workdps(450):
        x, pi, odd = mpmath.mpf(excess) / 50 + mpmath.mpf(10) ** -30, mpmath.pi, range(1, 1500, 2)
        inside = (
            4 / pi * sum((-1) ** (k // 2) * mpmath.exp(-((k * pi / x) ** 2) / 8) / k for k in odd)
        )
        narrow = sum(
            (8 / x**2 + 8 / (k * pi) ** 2) * mpmath.exp(-((k * pi / x) ** 2) / 2) for k in odd
        )
        expected = [float(mpmath.log10(1 - p)) for p in (narrow, inside)]
    found = [float(calibration_test(*data, method=method).log10_pvalue) for method in METHODS[:2]]
    assert found == pytest.approx(expected, rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_certain_predictions_are_right_or_impossible(method):
    assert calibration_test([0.0, 1.0], [0, 1], method=method)[:3] == (0, 1, 0)
    assert calibration_test([0.0, 1.0], [1, 0], method=method)[:3] == (math.inf, 0, -math.inf)


def test_spiegelhalters_test_says_when_it_is_blind():
    with pytest.warns(UserWarning, match="blind to predictions of 1/2"):
        assert calibration_test([0.5] * 9, [1] * 9, method="spiegelhalter").pvalue.isnan()


@pytest.mark.parametrize("method", METHODS)
def test_the_class_on_either_store_and_the_level(method):
    z, y = binary(2000, levels=100)
    for resolution in None, 65_536:
        found = feed(CalibrationTest(method=method, resolution=resolution), z, y).result()
        assert_same(found, calibration_test(z, y, method=method), 1e-6)
    rate = rejections(
        NULLS["uniform"], 1000, 2000, test=lambda *x, **k: calibration_test(*x, method=method, **k)
    )
    assert 0.03 < rate[0] < 0.065
