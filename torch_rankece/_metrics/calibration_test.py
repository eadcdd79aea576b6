"""The class `CalibrationTest`."""

from typing_extensions import Unpack

from .._inputs.options.docs import with_option_docs
from .._measures.calibration_test import TestMeasure, TestMethod
from ..functional._results import CalibrationTestResult
from .base import CalibrationMetric, MetricOptions


@with_option_docs
class CalibrationTest(CalibrationMetric[TestMeasure]):
    """The p-value of the hypothesis that the predictions are calibrated.

    Args:
        method: "adaptive" looks at many scales at once. "asymptotic" and "finite" are the paper's
            tests on rankECE, and "monte_carlo" is the exact one. "kuiper", "kolmogorov_smirnov" and
            "spiegelhalter" are the classical tests.
        n_resamples: Simulated data sets, for the methods that draw any.
        seed: Fixes the simulation. The global generator is not used.
        **options: As in `RankECE`.

    Example:
        >>> metric = CalibrationTest()
        >>> metric.update([0.9] * 1000, [1, 0] * 500)
        >>> bool(metric.compute() < 1e-100)
        True
    """

    higher_is_better = True
    plot_lower_bound = 0.0
    plot_upper_bound = 1.0

    def __init__(
        self,
        *,
        method: TestMethod = "adaptive",
        n_resamples: int | None = None,
        seed: int = 0,
        **options: Unpack[MetricOptions],
    ) -> None:
        self._measure = TestMeasure(method, n_resamples, seed)
        super().__init__(**options)

    def result(self) -> CalibrationTestResult:
        """`statistic`, `pvalue`, `log10_pvalue` and `n`. Every rank must call it.

        Example:
            >>> metric = CalibrationTest(method="finite")
            >>> metric.update([0.9] * 1000, [1, 0] * 500)
            >>> round(float(metric.result().log10_pvalue))
            -60
        """
        return CalibrationTestResult(*self._on_samples(self._measure.result))
