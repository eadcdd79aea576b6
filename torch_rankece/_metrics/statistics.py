"""A thin metric class for each statistic."""

from torch import Tensor
from typing_extensions import Unpack

from .._inputs.options import with_option_docs
from .._scaler.fit_temperature import ScalerFitMeasure
from .._stats.binned_ece import BinnedMeasure, Bins, Norm, Strategy
from .._stats.calibration_test import TestMeasure, TestMethod
from .._stats.diagnosis import DiagnosisMeasure
from .._stats.measure import CalibrationTestResult, Interval
from .._stats.multiscale_ece import MultiscaleMeasure
from .._stats.rank_ece import IntervalMethod, RankMeasure, Ties
from .._stats.selective import SelectiveMeasure
from .._stats.skce import Bandwidth, Estimator, Kernel, KernelMeasure
from .._stats.smooth_ece import SmoothBandwidth, SmoothMeasure
from .base import CalibrationMetric, MetricOptions


@with_option_docs
class RankECE(CalibrationMetric[RankMeasure]):
    """Accumulate rankECE, an estimate of the squared calibration error that needs no bins.

    It is equation (2.1) of Chatterjee and Barber, *A Ranking Approach for Measuring Calibration*,
    with ties handled as in Appendix F. The estimate can be negative; see `rank_ece`.

    Args:
        ties: "average" over all orderings of equal predictions, or one "random" ordering.
        seed: Fixes the random ordering.
        **options: The options that `torch_rankece.functional` lists (`task`, `num_classes`,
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

    def __init__(
        self, *, ties: Ties = "average", seed: int = 0, **options: Unpack[MetricOptions]
    ) -> None:
        self._measure = RankMeasure(ties, seed)
        super().__init__(**options)

    def confidence_interval(
        self, confidence_level: float = 0.95, method: IntervalMethod = "asymptotic"
    ) -> Interval:
        """Return `(low, high)`, as `rank_ece_interval` does. Every rank must call it.

        Args:
            confidence_level: The probability of coverage.
            method: "asymptotic", or "finite", which is proved for every n and much wider.

        Example:
            >>> metric = RankECE()
            >>> metric.update([0.9] * 1000, [1, 0] * 500)
            >>> [round(float(end), 3) for end in metric.confidence_interval()]
            [0.136, 0.185]
        """
        return Interval(*self._on_samples(self._measure.interval, confidence_level, method))

    def excess_risk_bound(
        self, pieces: int = 1, confidence_level: float = 0.95, method: IntervalMethod = "asymptotic"
    ) -> Tensor:
        """Return the bound that the function `excess_risk_bound` gives. Every rank must call it.

        Args:
            pieces: The number of monotone pieces that a recalibration may have.
            confidence_level: The probability of coverage.
            method: "asymptotic", or "finite", which is proved for every n and much wider.

        Example:
            >>> metric = RankECE()
            >>> metric.update([0.5] * 10_000, [1, 0] * 5000)
            >>> round(float(metric.excess_risk_bound()), 2)
            0.04
        """
        return self._on_samples(self._measure.excess_risk, pieces, confidence_level, method)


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


@with_option_docs
class SelectiveReport(CalibrationMetric[SelectiveMeasure]):
    """Accumulate the figures of `selective_report`, which tell when a model should abstain.

    Args:
        max_risk: The largest share of the answers that may be wrong.
        confidence_level: The probability that the threshold keeps that promise on new data.
        **options: As in `RankECE`, without `resolution`.

    Example:
        >>> metric = SelectiveReport(task="confidence")
        >>> metric.update([0.9] * 100 + [0.6] * 100, [1] * 150 + [0] * 50)
        >>> float(metric.compute()["threshold"])
        0.9
    """

    higher_is_better = None

    def __init__(
        self,
        *,
        max_risk: float = 0.05,
        confidence_level: float = 0.95,
        **options: Unpack[MetricOptions],
    ) -> None:
        self._measure = SelectiveMeasure(max_risk, confidence_level)
        super().__init__(**options)


@with_option_docs
class TemperatureFit(CalibrationMetric[ScalerFitMeasure]):
    """Accumulate batches, and fit the temperature that `fit_temperature` would.

    The state is 8 KiB for a multiclass task, and 128 KiB for each binary label, at any number of
    samples. One all-reduce syncs it. Only `class_shifts` keeps logits, up to 256 MiB of them.

    The multiclass fit is that of Guo et al. (2017), the binary one that of Platt (1999), and the
    class shifts are those of Alexandari, Kundaje and Shrikumar (2020).

    Args:
        class_shifts: Also fit a shift for each class of a multiclass task; see `fit_temperature`.
            Shifts can change the top answer.
        **options: As in `RankECE`, without `resolution`.

    Example:
        >>> metric = TemperatureFit(task="multiclass", num_classes=2)
        >>> metric.update([[0.9, 0.1]] * 4, [0, 0, 0, 1])
        >>> print(f"{metric.compute()['temperature']:.2f}")
        2.00
    """

    higher_is_better = None

    def __init__(self, *, class_shifts: bool = False, **options: Unpack[MetricOptions]) -> None:
        self._measure = ScalerFitMeasure(class_shifts)
        super().__init__(**options)

    def update(self, preds: Tensor, target: Tensor, sample_weight: Tensor | None = None) -> None:
        """Add a batch. If it is refused, the state stays as it was.

        Args:
            preds: Probabilities, or logits with `from_logits`.
            target: The true labels.
            sample_weight: A weight for each row or entry. Only ratios matter, and 0 drops an entry.

        Example:
            >>> TemperatureFit().update([0.2, 0.7], [0, 1], sample_weight=[5, 1])
        """
        self._add(preds, target, sample_weight=sample_weight)
