"""These `torchmetrics.Metric` classes accumulate the statistics batch by batch."""

from .binned_ece import BinnedECE as BinnedECE
from .calibration_diagnosis import CalibrationDiagnosis as CalibrationDiagnosis
from .calibration_report import CalibrationReport as CalibrationReport
from .calibration_test import CalibrationTest as CalibrationTest
from .group_report import GroupReport as GroupReport
from .multiscale_ece import MultiscaleECE as MultiscaleECE
from .rank_ece import RankECE as RankECE
from .robust_report import RobustReport as RobustReport
from .skce import SKCE as SKCE
from .smooth_ece import SmoothECE as SmoothECE
from .temperature_fit import TemperatureFit as TemperatureFit
