"""Why relplot's smooth ECE differs, as docs/migrating.md explains it."""

import numpy as np
import pytest
from scipy.special import expit

from torch_rankece.functional import smooth_ece


def test_relplot_agrees_once_its_end_points_are_mirrored(monkeypatch):
    relplot = pytest.importorskip("relplot")
    rng = np.random.default_rng(0)
    logits = rng.normal(0, 3, 20_000)
    z, y = expit(2 * logits), (rng.random(20_000) < expit(logits)).astype(float)
    ours = float(smooth_ece(z, y))
    assert 0 < z.min() < z.max() < 1
    assert [ours, relplot.smECE(z, y)] == pytest.approx([0.0764, 0.0830], abs=5e-5)

    kernel = relplot.kernels.ReflectedGaussianKernel
    convolve = kernel.convolve

    def mirrored(self, values, points):
        return convolve(self, values * np.r_[2, np.ones(len(values) - 2), 2], points)

    monkeypatch.setattr(kernel, "convolve", mirrored)
    assert relplot.smECE(z, y) == pytest.approx(ours, abs=3e-4)
