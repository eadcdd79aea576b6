"""Values that other libraries give, on small inputs and on real predictions that may be absent.

The tests are MAPIE 1.6.0's, the decomposition is model-diagnostics 1.5.0's, the Brier score
scikit-learn's and the slope statsmodels'. Smooth ECE is by cosine series and quadrature.
"""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.support import SHARED, needs_shared
from torch_rankece.functional import (
    calibration_diagnosis,
    calibration_report,
    calibration_test,
    smooth_ece,
)

PEERS = json.loads(Path(__file__).with_name("peers.json").read_text())
CASES = PEERS["small"] | PEERS["data"]


@pytest.mark.parametrize(
    "name", [*PEERS["small"], *(pytest.param(x, marks=needs_shared) for x in PEERS["data"])]
)
def test_every_listed_value(name):
    file = CASES[name] if name in PEERS["small"] else np.load(SHARED / "data" / name)
    data = np.array(file["preds"]), np.array(file["target"])
    options = {"task": "multiclass", "num_classes": data[0].shape[1]} if data[0].ndim == 2 else {}
    found = calibration_diagnosis(*data, **options)
    assert calibration_report(*data, **options)["brier"] == found["brier"]
    found["smooth_ece"] = smooth_ece(*data, **options)
    found["smooth_ece_bandwidth_0.05"] = smooth_ece(*data, bandwidth=0.05, **options)
    for method in "kuiper", "kolmogorov_smirnov", "spiegelhalter":
        result = calibration_test(*data, method=method, **options)
        found |= {method: result.statistic, f"{method}_log10_pvalue": result.log10_pvalue}
    for key in CASES[name].keys() - {"relplot_smooth_ece", "preds", "target"}:
        tolerance = 1e-4 if key.startswith("smooth") else 1e-8
        assert float(found[key]) == pytest.approx(CASES[name][key], rel=tolerance), key
