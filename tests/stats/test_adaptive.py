"""The adaptive test: its parts against enumeration, and a quick subset of the study."""

import numpy as np
import pytest
import torch
from scipy import special, stats

from benchmarks.studies.scenarios import ALTERNATIVES, NULLS, Model, logits
from benchmarks.studies.study_tests import rejections
from tests.support import all_labels, as_columns, assert_same, coefficients
from torch_rankece._inputs.options import Options
from torch_rankece._reports.calibration_report import ReportMeasure
from torch_rankece._stats.adaptive import NullSampler, PoissonTimes
from torch_rankece._stats.components import components
from torch_rankece._stats.measure import tallies
from torch_rankece.functional import calibration_test

SMALL = [
    np.array([0.02, 0.1, 0.15, 0.3, 0.35, 0.5, 0.55, 0.7, 0.8, 0.9, 0.99]),
    np.array([0.1, 0.1, 0.1, 0.3, 0.4, 0.4, 0.6, 0.8, 0.8, 0.95, 0.95]),
]


def tally(z):
    return next(tallies(ReportMeasure().samples(Options(), z, np.arange(len(z)) % 2)))


def simulated(z, draws):
    times = PoissonTimes(draws, seed=0)
    times.advance(cheap=draws)
    ((_, statistics),) = NullSampler(tally(z)).draw([0], times)
    return statistics[0]


def statistics(z, labels, sizes):
    r = labels - z
    forms = [np.einsum("ki,ij,kj->k", r, coefficients(z, size), r) / 2 for size in sizes]
    return np.stack([r.sum(1), r @ special.logit(z), *forms], 1)


@pytest.mark.parametrize("z", SMALL)
def test_statistics_and_cumulants_match_enumeration(z):
    labels, probability = all_labels(z)
    every, found = statistics(z, labels, [1, 8]), components(tally(z))
    observed = statistics(z, np.arange(len(z))[None] % 2, [1, 8])
    np.testing.assert_allclose(found.statistic, observed, rtol=1e-10)
    np.testing.assert_allclose(probability @ every, 0, atol=1e-12)
    np.testing.assert_allclose(found.variance[0], probability @ every**2, rtol=1e-10)
    np.testing.assert_allclose(found.third[0], probability @ every**3, rtol=1e-10)


def test_coarse_scales_match_the_matrix_formulas():
    z = np.random.default_rng(0).random(700).round(3).clip(0.001, 0.999)
    found, v = components(tally(z)), z * (1 - z)
    for index, size in enumerate([1, 8, 64, 512], start=2):
        a, kappa, r = coefficients(z, size), v * (1 - 2 * z), np.arange(700) % 2 - z
        third = kappa @ a**3 @ kappa / 2 + np.trace(np.linalg.matrix_power(a * v, 3))
        expected = [r @ a @ r / 2, v @ a**2 @ v / 2, third]
        np.testing.assert_allclose([x[0, index] for x in found[:3]], expected, rtol=1e-9)


@pytest.mark.parametrize("z", SMALL)
def test_simulated_statistics_have_the_enumerated_law(z):
    labels, probability = all_labels(z)
    mix = np.array([1, np.e, np.pi, 7.1])  # one number that depends on every component
    exact = statistics(z, labels, [1, 8]) @ mix
    drawn = simulated(z, 20_000).numpy() @ mix
    support = np.sort(exact)
    nearest = support[np.searchsorted(support, drawn - 1e-9)]
    np.testing.assert_allclose(drawn, nearest, atol=1e-9)
    cuts = np.quantile(drawn, np.linspace(0.02, 0.98, 30)) + 1e-7
    gap = (drawn[:, None] < cuts).mean(0) - probability @ (exact[:, None] < cuts)
    assert np.abs(gap).max() < 1.63 / 20_000**0.5  # Kolmogorov's 1% point


def test_simulated_statistics_have_the_right_moments_at_every_scale():
    z = special.expit(np.random.default_rng(0).normal(0, 1, 1000) + np.repeat([-6, 6], 500))
    found = components(tally(z))
    drawn = simulated(z, 40_000)
    assert (drawn.mean(0).abs() < 4 * (found.variance[0] / 40_000).sqrt()).all()
    torch.testing.assert_close(drawn.var(0), found.variance[0], rtol=0.15, atol=0)


@pytest.mark.parametrize("z", [[0.001, 0.004, 0.01, 0.02, 0.05, 0.99, 0.999], [0.03] * 7])
def test_the_level_holds_by_enumeration(z):
    labels, probability = all_labels(np.array(z))
    data, options = as_columns(np.array(z), labels)
    # As for any Monte Carlo test, the guarantee is over the labels and the draws together.
    pvalues = np.stack([calibration_test(*data, seed=s, **options).pvalue for s in range(4)])
    for alpha in 0.1, 0.05, 0.01, 0.001:
        assert probability @ (pvalues <= alpha).mean(0) <= alpha
    assert pvalues.min() < 1e-6


def test_a_confident_and_wrong_model_gets_a_pvalue_below_the_simulations_floor():
    found = calibration_test([0.9999] * 1000, np.arange(1000) >= 50).log10_pvalue
    exact = stats.binom.logsf(49, 1000, 1e-4) / np.log(10)
    assert exact <= found < exact + 3


@pytest.mark.parametrize("seed", range(3))
def test_skipping_simulations_leaves_the_macro_pvalue_exact(seed):
    z, y = Model(logits(-4, 1), lambda z: 1.5 * z).sample(np.random.default_rng(seed), 100, 30)
    options = {"task": "multilabel", "num_labels": 30}
    each = calibration_test(z, y, average=None, **options).pvalue
    assert_same(calibration_test(z, y, **options).pvalue, (30 * each.min()).clamp(max=1))


@pytest.mark.slow
@pytest.mark.parametrize("name", NULLS)
@pytest.mark.parametrize(("n", "repeats"), [(10, 300), (1000, 1500)])
def test_level(name, n, repeats):
    for rate, limit in zip(rejections(NULLS[name], n, repeats), (0.06, 0.015, 0.003), strict=True):
        assert rate <= stats.binom.ppf(0.99, repeats, limit) / repeats


# The power of a simpler construction: blocks of 4, 16, ..., with Spiegelhalter's statistic.
POWERS = 0.97, 0.77, 0.76, 0.66, 0.59, 0.99, 0.65, 0.67
BASELINES = dict(zip(list(ALTERNATIVES)[:8], POWERS, strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("name", BASELINES)
def test_power(name):
    (model, n), baseline = ALTERNATIVES[name], BASELINES[name]
    repeats = 2000 if n > 100 else 300
    assert (
        rejections(model, n, repeats)[0]
        >= stats.binom.ppf(0.01, repeats, baseline - 0.04) / repeats
    )
