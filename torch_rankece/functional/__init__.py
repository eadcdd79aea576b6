"""The statistics as functions of all predictions and labels at once.

Every function takes `preds` (probabilities or logits) and `target` (labels) as tensors, arrays or
lists, and returns float64 tensors on the device of `preds`. All share these keyword options:

    task: "binary" (default), "multiclass" with `num_classes`, or "multilabel" with `num_labels`.
    mode: For multiclass, "confidence" (default; the top probability against whether the top class
        is right) or "classwise" (each class against the rest).
    average: For classwise and multilabel, "macro" (default) or None for a value per class.
    from_logits: Whether `preds` are logits. Default False; never guessed.
    class_dim: Where the classes or labels are: 1 or -1. None (default) means 1, with a warning if
        -1 would fit too.
    next_token: Score position t against label t + 1, as for a causal language model.
    ignore_index: A label whose entries are left out.
    validate_args: Check the values first (default), or only when the result is computed.

Bad input raises ValueError. Fewer than two samples give NaN and a warning.
"""

from ._binned_ece import binned_ece, binned_ece_interval
from ._calibration_diagnosis import calibration_diagnosis
from ._calibration_report import calibration_report
from ._calibration_summary import calibration_summary
from ._calibration_test import calibration_test
from ._compare_calibration import compare_calibration
from ._fit_temperature import fit_temperature
from ._group_report import group_report
from ._multiscale_ece import multiscale_ece, multiscale_ece_interval
from ._rank_ece import excess_risk_bound, rank_ece, rank_ece_interval
from ._results import CalibrationTestResult
from ._robust_report import robust_report
from ._skce import skce, skce_test
from ._smooth_ece import smooth_ece

__all__ = [
    "CalibrationTestResult",
    "binned_ece",
    "binned_ece_interval",
    "calibration_diagnosis",
    "calibration_report",
    "calibration_summary",
    "calibration_test",
    "compare_calibration",
    "excess_risk_bound",
    "fit_temperature",
    "group_report",
    "multiscale_ece",
    "multiscale_ece_interval",
    "rank_ece",
    "rank_ece_interval",
    "robust_report",
    "skce",
    "skce_test",
    "smooth_ece",
]
