"""These functions give the squared kernel calibration error and its tests."""

from torch import Tensor
from typing_extensions import Unpack

from .._inputs.batch.conversion import Values
from .._inputs.options.docs import with_option_docs
from .._inputs.options.shared import Options, SharedOptions
from .._measures.skce import Bandwidth, Estimator, KernelMeasure
from .._stats.kernels.skce import Kernel
from ._results import CalibrationTestResult


@with_option_docs
def skce(
    preds: Values,
    target: Values,
    *,
    kernel: Kernel = "laplace",
    estimator: Estimator = "quadratic",
    bandwidth: Bandwidth = "median",
    seed: int = 0,
    **options: Unpack[SharedOptions],
) -> Tensor:
    """Estimate the squared kernel calibration error, the mean of 2 r_i r_j k(z_i - z_j).

    Here z are the predictions, r = y - z the residuals, and k the kernel. The estimators are those
    of Widmann et al. (2019).

    Args:
        kernel: "laplace", `exp(-√2 |Δ| / b)`, or "gaussian", `exp(-Δ² / 2b²)`.
        estimator: "quadratic" uses all pairs, "linear" disjoint random ones. Both take O(n) memory.
        bandwidth: b, or the "median" distance between predictions (1 if that is zero). Beyond
            16,384 distinct predictions the median is taken over 4,096 quantiles.
        seed: Fixes the linear estimator's pairs.
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> skce([0.25, 0.25, 0.25], [1, 1, 1])
        tensor(1.1250, dtype=torch.float64)
    """
    measure = KernelMeasure(kernel, estimator, bandwidth, None, seed)
    return measure.value(measure.samples(Options.of("skce", options), preds, target))


@with_option_docs
def skce_test(
    preds: Values,
    target: Values,
    *,
    kernel: Kernel = "laplace",
    estimator: Estimator = "quadratic",
    bandwidth: Bandwidth = "median",
    n_resamples: int | None = None,
    seed: int = 0,
    **options: Unpack[SharedOptions],
) -> CalibrationTestResult:
    """Test calibration with the squared kernel calibration error of Widmann et al. (2019).

    The quadratic estimator is tested by a multiplier bootstrap, and the linear one by a normal
    approximation.

    Args:
        kernel: "laplace" or "gaussian".
        estimator: "quadratic" uses all pairs, "linear" disjoint random ones.
        bandwidth: A number, or the "median" distance between predictions.
        n_resamples: The number of bootstrap draws; 999 by default.
        seed: Fixes the bootstrap or the pairs. The global generator is not used.
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> skce_test([0.9] * 100, [1, 0] * 50).pvalue
        tensor(0.0010, dtype=torch.float64)
    """
    measure = KernelMeasure(kernel, estimator, bandwidth, n_resamples, seed)
    samples = measure.samples(Options.of("skce_test", options), preds, target)
    return CalibrationTestResult(*measure.result(samples))
