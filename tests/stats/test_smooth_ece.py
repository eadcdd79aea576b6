"""Smooth ECE against the integral of reflected Gaussians."""

import numpy as np
import pytest
import torch
from scipy import stats

from tests.support import assert_same, binary, feed
from torch_rankece import SmoothECE
from torch_rankece.functional import smooth_ece


def integral(z, y, sigma):
    top = min(z.max() + 8 * sigma, 1)
    t = np.linspace(0, top, int(max(2000, 20 * top / sigma)))[:, None]
    images = [sign * z + shift for sign in (1, -1) for shift in (-2, 0, 2)]
    kernel = sum(stats.norm.pdf(t, image, sigma) for image in images)
    curve = np.abs(kernel @ (y - z))
    return (curve[1:] + curve[:-1]).sum() / 2 * t[1, 0] / len(z)


@pytest.mark.parametrize("bandwidth", [0.001, 0.02, 0.3, "auto"])
@pytest.mark.parametrize("levels", [None, 5])
def test_it_is_the_integral(bandwidth, levels):
    z, y = (x.numpy() for x in binary(80, levels=levels, dtype=torch.float64))
    found = float(smooth_ece(z, y, bandwidth=bandwidth))
    assert found == pytest.approx(integral(z, y, found if bandwidth == "auto" else bandwidth), 2e-3)


@pytest.mark.slow
def test_an_error_far_below_the_first_grids_step():
    z, y = np.array([1e-5, 6e-5, 2e-4]), np.array([9e-5, 0, 2e-4])  # y: the shares of positives
    labels = np.concatenate([np.arange(100_000) < round(100_000 * share) for share in y])
    found = float(smooth_ece(z.repeat(100_000), labels))
    assert found < 1e-4 and found == pytest.approx(integral(z, y, found), 2e-3)


@pytest.mark.parametrize(
    ("z", "y", "expected"),
    [
        ([0.3] * 4, [0, 1, 1, 1], 0.45),
        ([0.5] * 2, [0, 1], 0),
        ([0.0, 1.0], [0, 1], 0),
        ([1.0] * 4, [0, 1, 1, 1], 0.25),
        ([0.1, 0.5, 0.9], [1, 1, 1], 0.5),
        ([1 - 1e-9] * 2, [1, 1], 1e-9),
    ],
)
def test_residuals_of_one_sign_give_their_mean(z, y, expected):
    assert smooth_ece(z, y) == pytest.approx(expected, rel=1e-6, abs=1e-15)


def test_classes_and_stores():
    z, y = (x.view(-1, 3) for x in binary(3000))
    z = z * torch.tensor([1, 0.01, 0.001])
    y = torch.rand_like(z) < z
    options = {"task": "multilabel", "num_labels": 3, "average": None}
    expected = torch.stack([smooth_ece(z[:, c], y[:, c]) for c in range(3)])
    assert_same(feed(SmoothECE(**options), z, y).compute(), expected)
    assert_same(feed(SmoothECE(resolution=65_536, **options), z, y).compute(), expected, 1e-4)


@pytest.mark.parametrize("bandwidth", [0, 1e-7, float("nan"), float("inf"), True, "median"])
def test_bad_bandwidths(bandwidth):
    with pytest.raises(ValueError, match="'auto' or a finite number"):
        SmoothECE(bandwidth=bandwidth)
