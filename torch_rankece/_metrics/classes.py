"""The public metrics."""

from typing import TYPE_CHECKING, Any

from torch import Tensor

from .. import _measures
from .._measures import Bandwidth, Bins, CalibrationTestResult, Estimator, TestMethod, Ties
from .._samples.samples import Samples, Store
from .._stats.binned_ece import Norm, Strategy
from .._stats.intervals import IntervalMethod
from .._stats.skce import Kernel
from .base import CalibrationMetric

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class RankECE(CalibrationMetric):
    """rankECE, an estimate of the squared calibration error that needs no bins. Can be negative.

    Args:
        ties: "average" over all orderings of equal predictions, or one "random" ordering.
        seed: Fixes the random ordering.
        **kwargs: The options that `torch_rankece.functional` lists (`task`, `num_classes`,
            `from_logits` and so on); `resolution`, a number of grid values that makes the state
            constant in size; and those of `torchmetrics.Metric`.

    Example:
        >>> import torch
        >>> metric = RankECE()
        >>> metric.update(torch.tensor([0.125, 0.75]), torch.tensor([1, 0]))
        >>> metric.update(torch.tensor([0.25, 0.875]), torch.tensor([1, 0]))
        >>> metric.compute()
        tensor(0.1875, dtype=torch.float64)
    """

    def __init__(self, *, ties: Ties = "average", seed: int = 0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._measure = _measures.RankMeasure(ties, seed)

    def _value(self, samples: Samples) -> Tensor:
        return self._measure.value(samples)

    def confidence_interval(
        self, confidence_level: float = 0.95, method: IntervalMethod = "asymptotic"
    ) -> tuple[Tensor, Tensor]:
        """`(low, high)`, as `rank_ece_interval` gives. Every rank must call it.

        Example:
            >>> metric = RankECE()
            >>> metric.update([0.9] * 1000, [1, 0] * 500)
            >>> [round(float(end), 3) for end in metric.confidence_interval()]
            [0.136, 0.185]
        """
        return self._measure.interval(self._everyones(), confidence_level, method)

    def excess_risk_bound(
        self, pieces: int = 1, confidence_level: float = 0.95, method: IntervalMethod = "asymptotic"
    ) -> Tensor:
        """What the function `excess_risk_bound` gives. Every rank must call it.

        Example:
            >>> metric = RankECE()
            >>> metric.update([0.5] * 10_000, [1, 0] * 5000)
            >>> round(float(metric.excess_risk_bound()), 2)
            0.04
        """
        return self._measure.excess_risk(self._everyones(), pieces, confidence_level, method)


class BinnedECE(CalibrationMetric):
    """Binned ECE. With a fixed number of uniform bins, or edges, it keeps only sums per bin.

    Args:
        n_bins: A number, "sqrt" or "cbrt" of n (rounded down), or edges from 0 to 1.
        strategy: "uniform" widths, or "quantile" for equal counts without splitting a tie.
        norm: "squared" (comparable with rankECE), its root "l2", the familiar "l1", or "max".
        debias: Leave out each residual's product with itself. For "squared" only.
        **kwargs: As in `RankECE`. Fixed bins need no `resolution`, and stay exact with one.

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
        **kwargs: Any,
    ) -> None:
        self._measure = _measures.BinnedMeasure(n_bins, strategy, norm, debias)
        super().__init__(**kwargs)

    def _choose_store(self, resolution: int | None) -> Store:
        return self._measure.store(self._options, resolution)

    def _value(self, samples: Samples) -> Tensor:
        return self._measure.value(samples)

    def confidence_interval(self, confidence_level: float = 0.95) -> tuple[Tensor, Tensor]:
        """`(low, high)`, as `binned_ece_interval` gives. Every rank must call it.

        Example:
            >>> metric = BinnedECE()
            >>> metric.update([0.9] * 10_000, [1, 0] * 5000)
            >>> [round(float(end), 3) for end in metric.confidence_interval()]
            [0.077, 0.243]
        """
        return self._measure.interval(self._everyones(), confidence_level)


class CalibrationTest(CalibrationMetric):
    """The p-value of the hypothesis that the predictions are calibrated.

    Args:
        method: "adaptive", "asymptotic", "finite" or "monte_carlo"; see `calibration_test`.
        n_resamples: Simulated data sets, for the methods that draw any.
        seed: Fixes the simulation. The global generator is not used.
        **kwargs: As in `RankECE`.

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
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._measure = _measures.TestMeasure(method, n_resamples, seed)

    def _value(self, samples: Samples) -> Tensor:
        return self._measure.result(samples).pvalue

    def result(self) -> CalibrationTestResult:
        """`statistic`, `pvalue`, `log10_pvalue` and `n`. Every rank must call it.

        Example:
            >>> metric = CalibrationTest(method="finite")
            >>> metric.update([0.9] * 1000, [1, 0] * 500)
            >>> round(float(metric.result().log10_pvalue))
            -60
        """
        return self._measure.result(self._everyones())


class SKCE(CalibrationMetric):
    """The squared kernel calibration error.

    Args:
        kernel: "laplace" or "gaussian"; see `skce`.
        estimator: "quadratic" uses all pairs, "linear" disjoint random ones.
        bandwidth: A number, or the "median" distance between predictions.
        n_resamples: Bootstrap draws of `result()`; 999 by default.
        seed: Fixes the bootstrap or the pairs. The global generator is not used.
        **kwargs: As in `RankECE`.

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
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._measure = _measures.KernelMeasure(kernel, estimator, bandwidth, n_resamples, seed)

    def _value(self, samples: Samples) -> Tensor:
        return self._measure.value(samples)

    def result(self) -> CalibrationTestResult:
        """The test that `skce_test` makes. Every rank must call it.

        Example:
            >>> metric = SKCE()
            >>> metric.update([0.9] * 100, [1, 0] * 50)
            >>> metric.result().pvalue
            tensor(0.0010, dtype=torch.float64)
        """
        return self._measure.result(self._everyones())


class CalibrationReport(CalibrationMetric):
    """The dict of `calibration_report`, from one state and one sort.

    Args:
        n_bins: As in `BinnedECE`.
        confidence_level: Of the interval for rankECE, and of the plots' uncertainty.
        **kwargs: As in `RankECE`.

    Example:
        >>> report = CalibrationReport()([0.9] * 1000, [1, 0] * 500)
        >>> print(f"{report['rank_ece']:.2f} {report['ece']:.2f}")
        0.16 0.40
    """

    higher_is_better = None

    def __init__(self, *, n_bins: Bins = 15, confidence_level: float = 0.95, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._measure = _measures.ReportMeasure(self._options, n_bins, confidence_level)

    def _value(self, samples: Samples) -> dict[str, Tensor]:
        return self._measure.value(samples)

    def plot_reliability(
        self,
        *,
        strategy: Strategy = "uniform",
        class_index: int | None = None,
        ax: "Axes | None" = None,
    ) -> "tuple[Figure, Axes]":
        """Draw what `torch_rankece.plot.plot_reliability` does. Every rank must call it.

        Example:
            >>> report = CalibrationReport()
            >>> report.update([0.2, 0.4, 0.7, 0.9], [0, 1, 0, 1])
            >>> figure, ax = report.plot_reliability()
        """
        from .._diagrams import Diagrams

        return Diagrams(self._everyones(), self._measure, class_index).reliability(strategy, ax)

    def plot_cumulative(
        self, *, class_index: int | None = None, ax: "Axes | None" = None
    ) -> "tuple[Figure, Axes]":
        """Draw what `torch_rankece.plot.plot_cumulative` does. Every rank must call it.

        Example:
            >>> report = CalibrationReport()
            >>> report.update([0.2, 0.4, 0.7, 0.9], [0, 1, 0, 1])
            >>> figure, ax = report.plot_cumulative()
        """
        from .._diagrams import Diagrams

        return Diagrams(self._everyones(), self._measure, class_index).cumulative(ax)
