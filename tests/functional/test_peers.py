"""Values that other libraries give on real predictions."""

import json

import numpy as np
import pytest

from tests.support import SHARED, needs_shared
from torch_rankece.functional import (
    calibration_diagnosis,
    calibration_report,
    calibration_test,
    smooth_ece,
)

pytestmark = needs_shared
PEERS = json.loads((SHARED / "peers.json").read_text())["data"] if SHARED.is_dir() else {}


@pytest.mark.parametrize("name", PEERS)
def test_every_listed_value(name):
    file = np.load(SHARED / "data" / name)
    data = file["preds"], file["target"]
    options = {"task": "multiclass", "num_classes": data[0].shape[1]} if data[0].ndim == 2 else {}
    found = calibration_diagnosis(*data, **options)
    assert calibration_report(*data, **options)["brier"] == found["brier"]
    found["smooth_ece"] = smooth_ece(*data, **options)
    found["smooth_ece_bandwidth_0.05"] = smooth_ece(*data, bandwidth=0.05, **options)
    for method in "kuiper", "kolmogorov_smirnov", "spiegelhalter":
        result = calibration_test(*data, method=method, **options)
        found |= {method: result.statistic, f"{method}_log10_pvalue": result.log10_pvalue}
    for key in PEERS[name].keys() - {"relplot_smooth_ece"}:
        tolerance = 1e-4 if key.startswith("smooth") else 1e-8
        assert float(found[key]) == pytest.approx(PEERS[name][key], rel=tolerance), key
