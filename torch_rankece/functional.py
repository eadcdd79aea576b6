"""The statistics as functions of all predictions and labels at once.

Every function takes `preds` and `target` as tensors, NumPy arrays or lists, and returns float64
tensors on the device of `preds`. All share these keyword options:

    task: "binary" (default), "multiclass" with `num_classes`, or "multilabel" with `num_labels`.
    mode: For multiclass, "confidence" (default; the top probability against whether the top class
        is right) or "classwise" (each class against the rest).
    average: For classwise and multilabel, "macro" (default) or None for a value per class.
    from_logits: Whether `preds` are logits. Default False; never guessed.
    ignore_index: A label whose entries are left out.
    validate_args: Check the values first (default), or only when the result is computed.

Bad input raises ValueError. Fewer than two samples give NaN and a warning.
"""

from numpy.typing import ArrayLike
from torch import Tensor
from typing_extensions import Unpack

from . import _measures
from ._measures import Bandwidth, Bins, CalibrationTestResult, Estimator, TestMethod, Ties
from ._samples.options import Options, SharedOptions
from ._samples.samples import Samples
from ._stats.binned_ece import Norm, Strategy
from ._stats.intervals import IntervalMethod
from ._stats.skce import Kernel

__all__ = [
    "CalibrationTestResult",
    "binned_ece",
    "binned_ece_interval",
    "calibration_report",
    "calibration_test",
    "excess_risk_bound",
    "rank_ece",
    "rank_ece_interval",
    "skce",
    "skce_test",
]


def rank_ece(
    preds: Tensor | ArrayLike,
    target: Tensor | ArrayLike,
    *,
    ties: Ties = "average",
    seed: int = 0,
    **options: Unpack[SharedOptions],
) -> Tensor:
    """Estimate the squared calibration error as the mean product of neighbouring residuals.

    The estimate can be negative.

    Args:
        preds: Probabilities, or logits with `from_logits=True`.
        target: Labels.
        ties: "average" over all orderings of equal predictions, or one "random" ordering.
        seed: Fixes the random ordering.
        **options: The shared options; see `torch_rankece.functional`.

    Example:
        >>> rank_ece([0.1, 0.3, 0.6, 0.9], [1, 1, 0, 0])
        tensor(0.1875, dtype=torch.float64)
    """
    return _measures.RankMeasure(ties, seed).value(Samples.of(Options(**options), preds, target))


def rank_ece_interval(
    preds: Tensor | ArrayLike,
    target: Tensor | ArrayLike,
    *,
    confidence_level: float = 0.95,
    method: IntervalMethod = "asymptotic",
    ties: Ties = "average",
    seed: int = 0,
    **options: Unpack[SharedOptions],
) -> tuple[Tensor, Tensor]:
    """Give a confidence interval `(low, high)` for the expected value of rankECE.

    Args:
        preds: Probabilities, or logits with `from_logits=True`.
        target: Labels.
        confidence_level: The probability of coverage.
        method: "asymptotic", or "finite", which is proved for every n and much wider.
        ties: As in `rank_ece`.
        seed: As in `rank_ece`.
        **options: The shared options; see `torch_rankece.functional`.

    Example:
        >>> low, high = rank_ece_interval([0.9] * 1000, [1, 0] * 500)
        >>> print(f"{low:.3f} to {high:.3f}")
        0.136 to 0.185
    """
    samples = Samples.of(Options(**options), preds, target)
    return _measures.RankMeasure(ties, seed).interval(samples, confidence_level, method)


def excess_risk_bound(
    preds: Tensor | ArrayLike,
    target: Tensor | ArrayLike,
    *,
    pieces: int = 1,
    confidence_level: float = 0.95,
    method: IntervalMethod = "asymptotic",
    ties: Ties = "average",
    seed: int = 0,
    **options: Unpack[SharedOptions],
) -> Tensor:
    """Bound what recalibration could gain for decisions made by thresholding the predictions.

    The bound is √(U + 8(pieces + 1)/n), with U the upper end of `rank_ece_interval`. It holds for
    every threshold τ, where a false positive costs τ and a false negative 1 - τ.

    Args:
        preds: Probabilities, or logits with `from_logits=True`.
        target: Labels.
        pieces: The number of monotone pieces that a recalibration may have.
        confidence_level: As in `rank_ece_interval`.
        method: As in `rank_ece_interval`.
        ties: As in `rank_ece`.
        seed: As in `rank_ece`.
        **options: The shared options; see `torch_rankece.functional`.

    Example:
        >>> print(f"{excess_risk_bound([0.5] * 10_000, [1, 0] * 5000):.2f}")
        0.04
    """
    samples = Samples.of(Options(**options), preds, target)
    return _measures.RankMeasure(ties, seed).excess_risk(samples, pieces, confidence_level, method)


def binned_ece(
    preds: Tensor | ArrayLike,
    target: Tensor | ArrayLike,
    *,
    n_bins: Bins = 15,
    strategy: Strategy = "uniform",
    norm: Norm = "squared",
    debias: bool = False,
    **options: Unpack[SharedOptions],
) -> Tensor:
    """Compare the mean label with the mean prediction in bins [a, b), the last one closed.

    Args:
        preds: Probabilities, or logits with `from_logits=True`.
        target: Labels.
        n_bins: A number, "sqrt" or "cbrt" of n (rounded down), or edges from 0 to 1.
        strategy: "uniform" widths, or "quantile" for equal counts without splitting a tie.
        norm: "squared" (comparable with rankECE), its root "l2", the familiar "l1", or "max".
        debias: Leave out each residual's product with itself. For "squared" only.
        **options: The shared options; see `torch_rankece.functional`.

    Example:
        >>> binned_ece([0.95, 1.0], [1, 0], n_bins=10, norm="l1")
        tensor(0.4750, dtype=torch.float64)
    """
    shared = Options(**options)
    measure = _measures.BinnedMeasure(n_bins, strategy, norm, debias)
    return measure.value(Samples.of(shared, preds, target, measure.store(shared)))


def binned_ece_interval(
    preds: Tensor | ArrayLike,
    target: Tensor | ArrayLike,
    *,
    n_bins: Bins = 15,
    confidence_level: float = 0.95,
    **options: Unpack[SharedOptions],
) -> tuple[Tensor, Tensor]:
    """Give `(low, high)` for the population's squared binned ECE; proved for every n, and wide.

    Args:
        preds: Probabilities, or logits with `from_logits=True`.
        target: Labels.
        n_bins: As in `binned_ece`. The bins must not depend on the predictions.
        confidence_level: The least probability of coverage.
        **options: The shared options; see `torch_rankece.functional`.

    Example:
        >>> low, high = binned_ece_interval([0.9] * 10_000, [1, 0] * 5000)
        >>> print(f"{low:.3f} to {high:.3f}")
        0.077 to 0.243
    """
    shared = Options(**options)
    measure = _measures.BinnedMeasure(n_bins)
    return measure.interval(
        Samples.of(shared, preds, target, measure.store(shared)), confidence_level
    )


def calibration_test(
    preds: Tensor | ArrayLike,
    target: Tensor | ArrayLike,
    *,
    method: TestMethod = "adaptive",
    n_resamples: int | None = None,
    seed: int = 0,
    **options: Unpack[SharedOptions],
) -> CalibrationTestResult:
    """Test the hypothesis E[y | z] = z, for independent samples.

    Args:
        preds: Probabilities, or logits with `from_logits=True`.
        target: Labels.
        method: "adaptive" looks at many scales at once. "asymptotic" and "finite" are the paper's
            tests on rankECE, and "monte_carlo" is the exact one.
        n_resamples: Simulated data sets: by default 999 for "monte_carlo", and up to 9,999 where
            "adaptive" simulates. The other methods draw none.
        seed: Fixes the simulation. The global generator is not used.
        **options: The shared options; see `torch_rankece.functional`.

    Example:
        >>> result = calibration_test([0.9] * 1000, [1, 0] * 500)
        >>> bool(result.log10_pvalue < -100)
        True
    """
    measure = _measures.TestMeasure(method, n_resamples, seed)
    return measure.result(Samples.of(Options(**options), preds, target))


def calibration_report(
    preds: Tensor | ArrayLike,
    target: Tensor | ArrayLike,
    *,
    n_bins: Bins = 15,
    confidence_level: float = 0.95,
    **options: Unpack[SharedOptions],
) -> dict[str, Tensor]:
    """Compute the main figures from one sort.

    Args:
        preds: Probabilities, or logits with `from_logits=True`.
        target: Labels.
        n_bins: As in `binned_ece`.
        confidence_level: Of the interval for rankECE.
        **options: The shared options; see `torch_rankece.functional`.

    Returns:
        `rank_ece` with `rank_ece_low` and `rank_ece_high`; `binned_ece` (squared) and `ece` (L1);
        `pvalue` and `log10_pvalue` (adaptive), `pvalue_asymptotic` and `pvalue_finite`; and `n`.

    Example:
        >>> report = calibration_report([0.9] * 1000, [1, 0] * 500)
        >>> print(f"{report['rank_ece']:.2f} {report['ece']:.2f}")
        0.16 0.40
    """
    shared = Options(**options)
    measure = _measures.ReportMeasure(shared, n_bins, confidence_level)
    return measure.value(Samples.of(shared, preds, target))


def skce(
    preds: Tensor | ArrayLike,
    target: Tensor | ArrayLike,
    *,
    kernel: Kernel = "laplace",
    estimator: Estimator = "quadratic",
    bandwidth: Bandwidth = "median",
    seed: int = 0,
    **options: Unpack[SharedOptions],
) -> Tensor:
    """Estimate the squared kernel calibration error, the mean of 2 r_i r_j k(z_i - z_j).

    Args:
        preds: Probabilities, or logits with `from_logits=True`.
        target: Labels.
        kernel: "laplace", exp(-√2 |Δ| / b), or "gaussian", exp(-Δ² / 2b²).
        estimator: "quadratic" uses all pairs, "linear" disjoint random ones. Both take O(n) memory.
        bandwidth: b, or the "median" distance between predictions (1 if that is zero). Beyond
            16,384 distinct predictions the median is taken over 4,096 quantiles.
        seed: Fixes the linear estimator's pairs.
        **options: The shared options; see `torch_rankece.functional`.

    Example:
        >>> skce([0.25, 0.25, 0.25], [1, 1, 1])
        tensor(1.1250, dtype=torch.float64)
    """
    measure = _measures.KernelMeasure(kernel, estimator, bandwidth, None, seed)
    return measure.value(Samples.of(Options(**options), preds, target))


def skce_test(
    preds: Tensor | ArrayLike,
    target: Tensor | ArrayLike,
    *,
    kernel: Kernel = "laplace",
    estimator: Estimator = "quadratic",
    bandwidth: Bandwidth = "median",
    n_resamples: int | None = None,
    seed: int = 0,
    **options: Unpack[SharedOptions],
) -> CalibrationTestResult:
    """Test calibration with SKCE: by multiplier bootstrap if quadratic, by a normal test if linear.

    Args:
        preds: Probabilities, or logits with `from_logits=True`.
        target: Labels.
        kernel: As in `skce`.
        estimator: As in `skce`.
        bandwidth: As in `skce`.
        n_resamples: Bootstrap draws; 999 by default.
        seed: Fixes the bootstrap or the pairs. The global generator is not used.
        **options: The shared options; see `torch_rankece.functional`.

    Example:
        >>> skce_test([0.9] * 100, [1, 0] * 50).pvalue
        tensor(0.0010, dtype=torch.float64)
    """
    measure = _measures.KernelMeasure(kernel, estimator, bandwidth, n_resamples, seed)
    return measure.result(Samples.of(Options(**options), preds, target))
