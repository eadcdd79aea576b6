"""`CalibrationTest` is the metric class for `calibration_test`."""

from typing_extensions import Unpack

from .._inputs.options.docs import with_option_docs
from .._measures.calibration_test import TestMeasure, TestMethod
from ..functional._results import CalibrationTestResult
from .base import CalibrationMetric, MetricOptions


@with_option_docs
class CalibrationTest(CalibrationMetric[TestMeasure]):
    """Accumulate samples, and compute the p-value of the hypothesis that they are calibrated.

    The "asymptotic" and "finite" tests are Corollary 3.1 and Proposition 3.4 of Chatterjee and
    Barber, *A Ranking Approach for Measuring Calibration*. The "adaptive" test is this package's
    own; see docs/methods/statistics.md. `calibration_test` names the sources of the classical
    tests.

    Args:
        method: "adaptive" looks at many scales at once. "asymptotic" and "finite" test rankECE, and
            "monte_carlo" does so exactly, by redrawing the labels. "kuiper", "kolmogorov_smirnov"
            and "spiegelhalter" are the classical tests.
        n_resamples: The number of simulated data sets, for the methods that draw any.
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
        """Return `statistic`, `pvalue`, `log10_pvalue` and `n`. Every rank must call it.

        Example:
            >>> metric = CalibrationTest(method="finite")
            >>> metric.update([0.9] * 1000, [1, 0] * 500)
            >>> round(float(metric.result().log10_pvalue))
            -60
        """
        return CalibrationTestResult(*self._on_samples(self._measure.result))
