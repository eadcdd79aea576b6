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
    from ._metrics import (
        SKCE,
        BinnedECE,
        CalibrationDiagnosis,
        CalibrationReport,
        CalibrationTest,
        GroupReport,
        MultiscaleECE,
        RankECE,
        RobustReport,
        SelectiveReport,
        SmoothECE,
        TemperatureFit,
    )

__version__ = "0.4.0"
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
    return getattr(_importlib.import_module(modules.get(name, "._metrics"), __name__), name)


def __dir__() -> list[str]:
    return __all__
