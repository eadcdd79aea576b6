"""SKCE against the double sum."""

import numpy as np
import pytest
import torch
from scipy import special
from scipy.spatial.distance import pdist

from benchmarks.studies.scenarios import NULLS, Model, temperature, uniform
from tests.support import assert_same, binary, feed
from torch_rankece import SKCE
from torch_rankece._inputs.options import Options
from torch_rankece._reports.calibration_report import ReportMeasure
from torch_rankece._stats.measure import tallies
from torch_rankece._stats.skce import median_distance
from torch_rankece.functional import skce, skce_test

RNG = np.random.default_rng(0)
PREDICTIONS = {
    "uniform": RNG.random(700),
    "ties": RNG.random(700).round(2),
    "confident": special.expit(RNG.normal(0, 12, 701)),
    "tiny": special.expit(RNG.normal(-40, 10, 300)),
    "mostly one value": np.append(np.full(90, 0.4), RNG.random(10)),
    "two": np.array([0.2, 0.6]),
}


def pair_terms(z, y, kernel, bandwidth):
    distance = pdist(z[:, None], "cityblock")
    scaled = distance / ((np.median(distance) or 1) if bandwidth == "median" else bandwidth)
    k = np.exp(-np.sqrt(2) * scaled if kernel == "laplace" else -(scaled**2) / 2)
    return 2 * np.outer(y - z, y - z)[np.triu_indices(len(z), 1)] * k


@pytest.mark.parametrize("kernel", ["laplace", "gaussian"])
@pytest.mark.parametrize("bandwidth", ["median", 100, 0.3, 1e-2, 1e-3, 1e-4, 1e-6, 1e-7, 1e-12])
@pytest.mark.parametrize("name", PREDICTIONS)
def test_the_quadratic_estimate_is_the_double_sum(name, bandwidth, kernel):
    z = PREDICTIONS[name]
    y = np.random.default_rng(1).random(len(z)) < 0.05 + 0.9 * z
    expected = pair_terms(z, y, kernel, bandwidth).mean()
    found = skce(z, y, kernel=kernel, bandwidth=bandwidth)
    assert float(found) == pytest.approx(expected, rel=1e-6, abs=0)


def test_the_median_of_many_predictions_is_close():
    z = np.random.default_rng(0).permutation(200_000) / 200_000
    row = next(tallies(ReportMeasure().samples(Options(), z, z > 0.5)))
    assert median_distance(row) == pytest.approx(1 - 0.5**0.5, rel=3e-4)


@pytest.mark.parametrize("kernel", ["laplace", "gaussian"])
def test_the_linear_estimate_averages_to_the_quadratic_one(kernel):
    z, y = (x.numpy() for x in binary(41, levels=10, power=3, dtype=torch.float64))
    options = {"kernel": kernel, "estimator": "linear", "bandwidth": 0.3}
    drawn = np.array([skce(z, y, seed=seed, **options) for seed in range(400)])
    assert abs(drawn.mean() - pair_terms(z, y, kernel, 0.3).mean()) < 3 * drawn.std() / 20


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["quadratic", "linear"])
@pytest.mark.parametrize("kernel", ["laplace", "gaussian"])
def test_level_and_power(kernel, estimator):
    def rejected(model, n, repeats):
        data = model.sample(np.random.default_rng(0), n, repeats)
        options = {"task": "multilabel", "num_labels": repeats, "average": None, "bandwidth": 0.3}
        result = skce_test(*data, kernel=kernel, estimator=estimator, n_resamples=99, **options)
        return (result.pvalue <= 0.05).double().mean()

    for name in "uniform", "deciles":
        assert 0.015 <= rejected(NULLS[name], 100, 300) <= 0.09
    assert rejected(Model(uniform(), temperature(-1)), 400, 20) > 0.9


def test_the_metric_gives_the_same():
    data = binary(200, levels=50)
    metric = feed(SKCE(kernel="gaussian", n_resamples=99), *data)
    assert_same(metric.compute(), skce(*data, kernel="gaussian"))
    assert_same(metric.result(), skce_test(*data, kernel="gaussian", n_resamples=99))


@pytest.mark.parametrize("estimator", ["quadratic", "linear"])
def test_degenerate_input_has_a_pvalue(estimator):
    assert skce_test([0, 1, 1], [0, 1, 1], estimator=estimator).pvalue == 1
    assert 0.1 < skce_test([0.3, 0.3], [0, 0], estimator=estimator).pvalue <= 1
