"""`SKCE` is the metric class for `skce` and `skce_test`."""

from typing_extensions import Unpack

from .._inputs.options.docs import with_option_docs
from .._measures.skce import Bandwidth, Estimator, KernelMeasure
from .._stats.kernels.skce import Kernel
from ..functional._results import CalibrationTestResult
from .base import CalibrationMetric, MetricOptions


@with_option_docs
class SKCE(CalibrationMetric[KernelMeasure]):
    """Accumulate the squared kernel calibration error of Widmann et al. (2019).

    Args:
        kernel: "laplace" or "gaussian"; see `skce`.
        estimator: "quadratic" uses all pairs, "linear" disjoint random ones.
        bandwidth: A number, or the "median" distance between predictions.
        n_resamples: The number of bootstrap draws in `result()`; 999 by default.
        seed: Fixes the bootstrap or the pairs. The global generator is not used.
        **options: As in `RankECE`.

    Example:
        >>> SKCE()([0.25, 0.25, 0.25], [1, 1, 1])
        tensor(1.1250, dtype=torch.float64)
    """

    def __init__(
        self,
        *,
        kernel: Kernel = "laplace",
        estimator: Estimator = "quadratic",
        bandwidth: Bandwidth = "median",
        n_resamples: int | None = None,
        seed: int = 0,
        **options: Unpack[MetricOptions],
    ) -> None:
        self._measure = KernelMeasure(kernel, estimator, bandwidth, n_resamples, seed)
        super().__init__(**options)

    def result(self) -> CalibrationTestResult:
        """Return the outcome of the test that `skce_test` makes. Every rank must call it.

        Example:
            >>> metric = SKCE()
            >>> metric.update([0.9] * 100, [1, 0] * 50)
            >>> metric.result().pvalue
            tensor(0.0010, dtype=torch.float64)
        """
        return CalibrationTestResult(*self._on_samples(self._measure.result))
