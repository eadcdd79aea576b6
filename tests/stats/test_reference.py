"""Values worked out elsewhere. The small inputs are here; the real predictions may be absent."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.support import SHARED, needs_shared
from torch_rankece.functional import binned_ece, calibration_report

REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())
CASES = REFERENCE["small"] | REFERENCE["data"]
DENSENET = "cifar10_densenet40_top1.npz"


def load(name):
    data = CASES[name] if "preds" in CASES[name] else np.load(SHARED / "data" / name)
    return np.array(data["preds"]), np.array(data["target"])


@pytest.mark.parametrize(
    "name", [*REFERENCE["small"], *(pytest.param(x, marks=needs_shared) for x in REFERENCE["data"])]
)
def test_reference_values(name):
    preds, target = load(name)
    options = {"task": "multiclass", "num_classes": preds.shape[1]} if preds.ndim == 2 else {}
    report, expected = calibration_report(preds, target, **options), dict(CASES[name])
    for key in report.keys() & expected.keys():
        tolerance = 1e-4 if key.startswith("pvalue") else 1e-9
        assert float(report[key]) == pytest.approx(expected[key], rel=tolerance, abs=0), key


@needs_shared
@pytest.mark.parametrize(
    ("name", "n_bins", "norm", "published", "within"),
    [
        ("imagenet_resnext101_top1.npz", 20, "l1", 0.08073629151433703, 1e-12),
        ("imagenet_resnext101_top1.npz", 20, "max", 0.1919470946617725, 1e-12),
        (DENSENET, 10, "l1", 0.0550, 5e-5),
        ("solar_flares_daffs.npz", 15, "l1", 0.075, 5e-4),
    ],
)
def test_published_figures(name, n_bins, norm, published, within):
    assert abs(binned_ece(*load(name), n_bins=n_bins, norm=norm) - published) < within


@needs_shared
def test_published_brier_score():
    """Binned ECE on one bin, less its debiased form, is the Brier score over n."""
    data = load("niamey_rain_ens.npz")
    difference = binned_ece(*data, n_bins=1) - binned_ece(*data, n_bins=1, debias=True)
    assert abs(92 * difference - 0.266) < 5e-4


@needs_shared
def test_a_small_broad_error_has_a_tiny_pvalue_and_a_rank_ece_near_zero():
    report = calibration_report(*load("nba_538.npz"))
    assert report["pvalue"] < 1e-15 and report["rank_ece_low"] < 0 < report["rank_ece_high"]
