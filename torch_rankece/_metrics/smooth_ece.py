"""The class `SmoothECE`."""

from typing_extensions import Unpack

from .._inputs.options.docs import with_option_docs
from .._measures.smooth_ece import SmoothBandwidth, SmoothMeasure
from .base import CalibrationMetric, MetricOptions


@with_option_docs
class SmoothECE(CalibrationMetric[SmoothMeasure]):
    """The L1 calibration error after smoothing the residuals; see `smooth_ece`.

    Args:
        bandwidth: A number, or "auto" for the one that equals the result.
        **options: As in `RankECE`.

    Example:
        >>> print(f"{SmoothECE()([0.9] * 1000, [1, 0] * 500):.3f}")
        0.400
    """

    plot_lower_bound = 0.0

    def __init__(
        self, *, bandwidth: SmoothBandwidth = "auto", **options: Unpack[MetricOptions]
    ) -> None:
        self._measure = SmoothMeasure(bandwidth)
        super().__init__(**options)
