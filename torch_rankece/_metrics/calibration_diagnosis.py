"""`CalibrationDiagnosis` is the metric class for `calibration_diagnosis`."""

from .._inputs.options.docs import with_option_docs
from .._measures.calibration_diagnosis import DiagnosisMeasure
from .base import CalibrationMetric


@with_option_docs
class CalibrationDiagnosis(CalibrationMetric[DiagnosisMeasure]):
    """Accumulate the Brier score's parts and the calibration slope, as in `calibration_diagnosis`.

    The decomposition is that of Dimitriadis, Gneiting and Jordan (2021), and the slope is that of
    Cox (1958).

    Args:
        **options: As in `RankECE`.

    Example:
        >>> found = CalibrationDiagnosis()([0.1] * 4 + [0.9] * 4, [0, 0, 0, 1, 0, 1, 1, 1])
        >>> print(f"{found['slope']:.2f}")
        0.50
    """

    higher_is_better = None
    _measure = DiagnosisMeasure()
