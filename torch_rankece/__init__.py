"""Calibration metrics for PyTorch: rankECE, binned ECE, intervals and p-values.

The functions are in `torch_rankece.functional`, the diagrams in `torch_rankece.plot`.
"""

import importlib as _importlib
import typing as _typing

from . import functional
from ._distributed.padding import unpadded
from ._fit.calibration import Calibration
from ._scaler import TemperatureScaler
from ._warnings import CalibrationWarning

if _typing.TYPE_CHECKING:
    from ._fit.calibrate import calibrate
    from ._lightning.callback import CalibrationCallback
    from ._metrics.reports import CalibrationReport, GroupReport, RobustReport
    from ._metrics.statistics import (
        SKCE,
        BinnedECE,
        CalibrationDiagnosis,
        CalibrationTest,
        MultiscaleECE,
        RankECE,
        SelectiveReport,
        SmoothECE,
        TemperatureFit,
    )

__version__ = "0.5.0"
__all__ = [
    "SKCE",
    "BinnedECE",
    "Calibration",
    "CalibrationCallback",
    "CalibrationDiagnosis",
    "CalibrationReport",
    "CalibrationTest",
    "CalibrationWarning",
    "GroupReport",
    "MultiscaleECE",
    "RankECE",
    "RobustReport",
    "SelectiveReport",
    "SmoothECE",
    "TemperatureFit",
    "TemperatureScaler",
    "calibrate",
    "functional",
    "unpadded",
]


def __getattr__(name: str) -> object:
    # Lightning and torchmetrics take seconds to import, so each is loaded when first needed.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    modules = {"CalibrationCallback": "._lightning.callback", "calibrate": "._fit.calibrate"}
    is_report = name in ("CalibrationReport", "GroupReport", "RobustReport")
    module = modules.get(name, "._metrics.reports" if is_report else "._metrics.statistics")
    return getattr(_importlib.import_module(module, __name__), name)


def __dir__() -> list[str]:
    return __all__
