"""The paper's tests, the exact test and their tails."""

import math

import mpmath
import numpy as np
import pytest
import torch
from scipy import optimize, stats

from tests.support import all_labels, as_columns, binary, coefficients
from torch_rankece._stats.null import log_pearson_tail
from torch_rankece.functional import calibration_test, rank_ece, skce_test

METHODS = ["adaptive", "asymptotic", "finite", "monte_carlo"]


def test_without_ties_the_asymptotic_test_is_the_papers():
    z, y = binary(2000, dtype=torch.float64)
    result = calibration_test(z, y, method="asymptotic")
    score = 2000**0.5 * rank_ece(z, y) / (z * (1 - z)).square().mean().sqrt()
    assert result.pvalue == pytest.approx(stats.norm.sf(score), rel=1e-9)
    assert (result.statistic, result.n) == (rank_ece(z, y), 2000)


def test_one_large_tie_gives_the_chi_square_test():
    n, positives = 100_000, 50_400
    result = calibration_test([0.5] * n, np.arange(n) < positives, method="asymptotic")
    assert result.pvalue == pytest.approx(stats.chi2.sf(400**2 / (n / 4), 1), rel=1e-3)


@pytest.mark.parametrize("levels", [None, 10])
def test_the_finite_test_inverts_the_papers_threshold(levels):
    z, y = binary(3000, levels=levels, power=2, dtype=torch.float64)
    v = z.sort().values * (1 - z.sort().values)
    sigma2, estimate = float(v[1:] @ v[:-1]) / 3000, float(rank_ece(z, y))
    log = optimize.brentq(lambda x: 2 * (sigma2 * x / 3000) ** 0.5 + x / 4500 - estimate, 0, 1e4)
    found = calibration_test(z, y, method="finite").pvalue
    assert found == pytest.approx(2 * math.exp(-log), rel=1e-6, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("skew", [1e-3, 0.05, 1, 30])
@pytest.mark.parametrize("score", [-0.05, 0.5, 5, 30, 38, 60, 3000])
def test_tails_match_arbitrary_precision(skew, score):
    with mpmath.workdps(30):
        shape = 4 / mpmath.mpf(skew) ** 2
        x = shape + score * mpmath.sqrt(shape)
        # The density, relative to its value at x, integrated from there on.
        steps = [0, *(mpmath.sqrt(shape) * 2**k for k in range(-14, 12))]
        rest = mpmath.quad(lambda t: mpmath.exp((shape - 1) * mpmath.log1p(t / x) - t), steps)
        expected = (shape - 1) * mpmath.log(x) - x - mpmath.loggamma(shape) + mpmath.log(rest)
    found = log_pearson_tail(*torch.tensor([score, 1, skew], dtype=torch.float64))
    assert float(found) == pytest.approx(float(expected), rel=1e-7, abs=1e-6)


@pytest.mark.parametrize("method", METHODS[:3])
@pytest.mark.parametrize("levels", [None, 10])
def test_log10_stays_finite_where_the_pvalue_underflows(method, levels):
    z, y = binary(50_000, levels=levels)
    result = calibration_test(z, 1 - y, method=method)
    assert result.pvalue == 0 and -1e6 < result.log10_pvalue < -400


@pytest.mark.parametrize("method", METHODS)
def test_predictions_of_zero_and_one(method):
    z = [0.0, 1.0] * 50
    assert calibration_test(z, z, method=method).pvalue == 1
    assert calibration_test(z, z[::-1], method=method).pvalue <= 0.001
    for pair in [0, 0], [0, 1], [1, 1]:
        for y in [0, 0], [0, 1], [1, 0], [1, 1]:
            assert 0 <= calibration_test(pair, y, method=method).pvalue <= 1


@pytest.mark.slow
@pytest.mark.parametrize("z", [[0.1, 0.15, 0.3, 0.6, 0.8, 0.97], [0.2, 0.2, 0.2, 0.7, 0.7, 0.9]])
def test_monte_carlo_converges_to_the_enumerated_pvalue(z):
    z = np.array(z)
    labels, probability = all_labels(z)
    statistic = np.einsum("ki,ij,kj->k", labels - z, coefficients(z), labels - z)
    exact = (statistic[None] >= statistic[:, None] - 1e-12) @ probability
    data, options = as_columns(z, labels)
    found = calibration_test(*data, method="monte_carlo", n_resamples=19_999, **options).pvalue
    assert (np.abs(found.numpy() - exact) <= 4 * np.sqrt(exact.clip(0, 1) / 20_000) + 1e-4).all()
    assert torch.equal(found, (found * 20_000).round() / 20_000) and found.min() > 0


@pytest.mark.parametrize(
    "test",
    [
        lambda *data, seed: calibration_test(*data, seed=seed).pvalue,
        lambda *data, seed: calibration_test(*data, method="monte_carlo", seed=seed).pvalue,
        lambda *data, seed: skce_test(*data, seed=seed).pvalue,
        lambda *data, seed: skce_test(*data, estimator="linear", seed=seed).pvalue,
    ],
)
def test_seeds_are_private(test):
    z, y = [0.001, 0.004, 0.01, 0.02, 0.05, 0.99, 0.999], [1, 0, 0, 0, 0, 1, 1]
    state = torch.get_rng_state()
    found = [float(test(z, y, seed=seed)) for seed in (0, 0, 1, 2, 3)]
    assert found[0] == found[1] and len(set(found)) > 1
    assert torch.equal(torch.get_rng_state(), state)
