"""`BinnedECE` is the metric class for `binned_ece`."""

from typing_extensions import Unpack

from .._inputs.options.docs import with_option_docs
from .._measures.binned_ece import BinnedMeasure, Bins
from .._stats.estimates.binned_ece import Norm, Strategy
from ..functional._results import Interval
from .base import CalibrationMetric, MetricOptions


@with_option_docs
class BinnedECE(CalibrationMetric[BinnedMeasure]):
    """Accumulate binned ECE, which compares the mean label with the mean prediction in each bin.

    With a fixed number of uniform bins, or with edges, it keeps only sums per bin. Such bins need
    no `resolution`, and stay exact with one.

    The squared form is equation (4.1) of Chatterjee and Barber, *A Ranking Approach for Measuring
    Calibration*. The debiased form is that of Lee et al. (2023).

    Args:
        n_bins: A number, "sqrt" or "cbrt" of n (rounded down), or edges from 0 to 1.
        strategy: "uniform" widths, or "quantile" for equal counts without splitting a tie.
        norm: "squared" (comparable with rankECE), its root "l2", the familiar "l1", or "max".
        debias: Leave out each residual's product with itself. It needs the norm "squared".
        **options: As in `RankECE`.

    Example:
        >>> metric = BinnedECE(n_bins=10, norm="l1")
        >>> metric([0.95, 1.0], [1, 0])
        tensor(0.4750, dtype=torch.float64)
    """

    def __init__(
        self,
        *,
        n_bins: Bins = 15,
        strategy: Strategy = "uniform",
        norm: Norm = "squared",
        debias: bool = False,
        **options: Unpack[MetricOptions],
    ) -> None:
        self._measure = BinnedMeasure(n_bins, strategy, norm, debias)
        super().__init__(**options)

    def confidence_interval(self, confidence_level: float = 0.95) -> Interval:
        """Return `(low, high)`, as `binned_ece_interval` does. Every rank must call it.

        Args:
            confidence_level: The probability of coverage.

        Example:
            >>> metric = BinnedECE()
            >>> metric.update([0.9] * 10_000, [1, 0] * 5000)
            >>> [round(float(end), 3) for end in metric.confidence_interval()]
            [0.077, 0.243]
        """
        return Interval(*self._on_samples(self._measure.interval, confidence_level))
