"""`MultiscaleECE` is the metric class for `multiscale_ece`."""

from .._inputs.options.docs import with_option_docs
from .._measures.multiscale_ece import MultiscaleMeasure
from ..functional._results import Interval
from .base import CalibrationMetric


@with_option_docs
class MultiscaleECE(CalibrationMetric[MultiscaleMeasure]):
    """Accumulate `multiscale_ece`, an estimate of the squared calibration error with little noise.

    The method is this package's own; see docs/methods/statistics.md.

    Args:
        **options: As in `RankECE`.

    Example:
        >>> print(f"{MultiscaleECE()([0.9] * 1000, [1, 0] * 500):.2f}")
        0.16
    """

    plot_lower_bound = 0.0
    _measure = MultiscaleMeasure()

    def confidence_interval(self, confidence_level: float = 0.95) -> Interval:
        """Return `(low, high)`, as `multiscale_ece_interval` does. Every rank must call it.

        Args:
            confidence_level: The probability of coverage.

        Example:
            >>> metric = MultiscaleECE()
            >>> metric.update([0.9] * 1000, [1, 0] * 500)
            >>> low, high = metric.confidence_interval()
            >>> bool(low < metric.compute() < high)
            True
        """
        return Interval(*self._on_samples(self._measure.interval, confidence_level))
