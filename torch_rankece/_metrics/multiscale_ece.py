"""The class `MultiscaleECE`."""

from torch import Tensor

from .._inputs.options.docs import with_option_docs
from .._measures.multiscale_ece import estimate_and_interval
from .._state.samples import Samples
from .base import CalibrationMetric


@with_option_docs
class MultiscaleECE(CalibrationMetric):
    """The squared calibration error, with little noise; see `multiscale_ece`.

    Args:
        **options: As in `RankECE`.

    Example:
        >>> print(f"{MultiscaleECE()([0.9] * 1000, [1, 0] * 500):.2f}")
        0.16
    """

    plot_lower_bound = 0.0

    def _value(self, samples: Samples) -> Tensor:
        return estimate_and_interval(samples)[0]

    def confidence_interval(self, confidence_level: float = 0.95) -> tuple[Tensor, Tensor]:
        """`(low, high)`, as `multiscale_ece_interval` gives. Every rank must call it.

        Args:
            confidence_level: The probability of coverage.

        Example:
            >>> metric = MultiscaleECE()
            >>> metric.update([0.9] * 1000, [1, 0] * 500)
            >>> low, high = metric.confidence_interval()
            >>> bool(low < metric.compute() < high)
            True
        """
        return estimate_and_interval(self._independent_samples(), confidence_level)[1:]
