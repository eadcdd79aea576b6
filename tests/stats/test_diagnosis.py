"""The diagnosis against scikit-learn."""

import numpy as np
import pytest
import torch
from scipy.special import expit, logit
from sklearn.isotonic import IsotonicRegression
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import brier_score_loss

from tests.support import assert_same, binary, feed
from torch_rankece import CalibrationDiagnosis
from torch_rankece.functional import calibration_diagnosis


@pytest.mark.parametrize("n", [40, 100_000])
@pytest.mark.parametrize("levels", [None, 8])
def test_it_matches_scikit_learn(n, levels):
    z, y = (x.numpy() for x in binary(n, levels=levels, dtype=torch.float64))
    fits = z, IsotonicRegression().fit_transform(z, y), np.full(n, y.mean())
    own, isotonic, constant = (brier_score_loss(y, fit) for fit in fits)
    inside = (z > 0) & (z < 1)
    line = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-13)
    line.fit(logit(z[inside, None]), y[inside])
    expected = [
        own,
        own - isotonic,
        constant - isotonic,
        constant,
        line.coef_[0, 0],
        line.intercept_[0],
    ]
    assert list(map(float, calibration_diagnosis(z, y).values())) == pytest.approx(expected, 1e-8)


@pytest.mark.parametrize("seed", range(30))
def test_hard_fits_solve_the_likelihood_equations(seed):
    """Nearly separated, with logits down to -700."""
    rng = np.random.default_rng(seed)
    x = np.sort(np.append(rng.normal(-3, 10.0 ** (seed % 3 - 1.5), 50), -700 * rng.random(3)))
    y = np.arange(53) >= 3 + seed
    y[[2 + seed, 3 + seed]] = True, False
    found = calibration_diagnosis(expit(x), y)
    residual = y - expit(float(found["intercept"]) + float(found["slope"]) * x)
    assert abs(residual.sum()) < 1e-6 and abs(residual @ x) < 1e-5


@pytest.mark.parametrize("mixed", [2, 300, 5000])
@pytest.mark.parametrize("spread", [0.03, 3])
def test_a_misleading_rough_fit_does_no_harm(mixed, spread):
    """So many groups that they are pooled first, with outliers and nearly separated."""
    rng, n = np.random.default_rng(mixed), 70_000
    x = np.sort(np.append(rng.normal(-3, spread, n - 3), -700 * rng.random(3)))
    y = np.arange(n) >= n // 2
    y[n // 2 : n // 2 + mixed] = np.arange(mixed) % 2 == 0
    found = calibration_diagnosis(expit(x), y)
    residual = y - expit(float(found["intercept"]) + float(found["slope"]) * x)
    assert abs(residual.sum()) < 1e-6 and abs(residual @ x) < 1e-5


@pytest.mark.parametrize(
    ("z", "y", "expected"),
    [
        ([0.25] * 4, [0, 0, 1, 1], [0.3125, 0.0625, 0, 0.25]),  # one value
        ([0.5, 0.75], [1, 1], [0.15625, 0.15625, 0, 0]),  # one class
        ([0.25, 0.75], [0, 1], [0.0625, 0.0625, 0.25, 0.25]),  # separated
        ([0.25, 0.75], [1, 0], [0.5625, 0.3125, 0, 0.25]),  # the wrong way round
        ([0.25, 0.5, 0.5, 0.75], [0, 0, 1, 1], [0.15625, 0.03125, 0.125, 0.25]),  # all but a tie
        ([0.0, 0.0, 1.0, 1.0], [0, 1, 1, 1], [0.25, 0.125, 0.0625, 0.1875]),
    ],
)
def test_without_a_finite_fit_the_rest_is_right(z, y, expected):
    with pytest.warns(UserWarning, match="No finite slope.*separate the classes"):
        *parts, slope, intercept = map(float, calibration_diagnosis(z, y).values())
    assert parts == pytest.approx(expected) and np.isnan([slope, intercept]).all()


def test_classes_and_stores():
    z, y = (x.view(-1, 3) for x in binary(1500, levels=50))
    y[:, 1], y[:200, 2] = 0, -1
    options = {"task": "multilabel", "num_labels": 3, "ignore_index": -1}
    with pytest.warns(UserWarning, match=r"for the classes \[1\]"):
        each = feed(CalibrationDiagnosis(average=None, **options), z, y).compute()
        macro = feed(CalibrationDiagnosis(resolution=65_536, **options), z, y).compute()
    assert_same(
        {key: x[2] for key, x in each.items()}, calibration_diagnosis(z[200:, 2], y[200:, 2])
    )
    assert_same(macro, {key: x.nanmean() for key, x in each.items()}, 1e-6)
