"""The `torchmetrics.Metric` classes, which accumulate the statistics batch by batch."""

from .reports import CalibrationReport as CalibrationReport
from .reports import GroupReport as GroupReport
from .reports import RobustReport as RobustReport
from .statistics import SKCE as SKCE
from .statistics import BinnedECE as BinnedECE
from .statistics import CalibrationDiagnosis as CalibrationDiagnosis
from .statistics import CalibrationTest as CalibrationTest
from .statistics import MultiscaleECE as MultiscaleECE
from .statistics import RankECE as RankECE
from .statistics import SelectiveReport as SelectiveReport
from .statistics import SmoothECE as SmoothECE
from .statistics import TemperatureFit as TemperatureFit
