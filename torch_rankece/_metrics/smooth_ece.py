"""`SmoothECE` is the metric class for `smooth_ece`."""

from typing_extensions import Unpack

from .._inputs.options.docs import with_option_docs
from .._measures.smooth_ece import SmoothBandwidth, SmoothMeasure
from .base import CalibrationMetric, MetricOptions


@with_option_docs
class SmoothECE(CalibrationMetric[SmoothMeasure]):
    """Accumulate `smooth_ece`, the smoothed L1 calibration error of Błasiok and Nakkiran (2024).

    Args:
        bandwidth: The kernel's width, or "auto" for the width that equals the resulting error.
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
