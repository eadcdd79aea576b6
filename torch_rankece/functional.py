"""Functions that compute each statistic from all predictions and labels at once.

Every function takes `preds` (probabilities or logits) and `target` (labels) as tensors, arrays or
lists. The statistics are float64 tensors on the device of `preds`, and Python floats in a table.
All share the options `task`, `num_classes`, `num_labels`, `mode`, `average`, `from_logits`,
`ignore_index`, `validate_args`, `class_dim` and `next_token`, which `help()` on each explains.

Bad input raises ValueError. Fewer than two samples give NaN and a warning.
"""

from ._fit.calibration import Calibration
from ._fit.fit import fit_calibration
from ._reports.calibration_report import calibration_report
from ._reports.calibration_table import calibration_table
from ._reports.group_report import group_report
from ._reports.reliability import reliability_table
from ._reports.robust_report import robust_report
from ._scaler.fit_temperature import fit_temperature
from ._stats.binned_ece import binned_ece, binned_ece_interval
from ._stats.calibration_test import calibration_test
from ._stats.comparison import Comparison, compare_calibration
from ._stats.diagnosis import calibration_diagnosis
from ._stats.measure import CalibrationTestResult, Interval
from ._stats.multiscale_ece import multiscale_ece, multiscale_ece_interval
from ._stats.rank_ece import excess_risk_bound, rank_ece, rank_ece_interval
from ._stats.selective import selective_report
from ._stats.skce import skce, skce_test
from ._stats.smooth_ece import smooth_ece
from ._summary.summary import calibration_summary

__all__ = [
    "Calibration",
    "CalibrationTestResult",
    "Comparison",
    "Interval",
    "binned_ece",
    "binned_ece_interval",
    "calibration_diagnosis",
    "calibration_report",
    "calibration_summary",
    "calibration_table",
    "calibration_test",
    "compare_calibration",
    "excess_risk_bound",
    "fit_calibration",
    "fit_temperature",
    "group_report",
    "multiscale_ece",
    "multiscale_ece_interval",
    "rank_ece",
    "rank_ece_interval",
    "reliability_table",
    "robust_report",
    "selective_report",
    "skce",
    "skce_test",
    "smooth_ece",
]
