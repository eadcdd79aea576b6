"""The squared kernel calibration error and its tests."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np
from torch import Tensor
from typing_extensions import Unpack

from .._inputs.arguments import check_choice, check_resamples, check_seed
from .._inputs.conversion import Values
from .._inputs.options import Options, SharedOptions
from .._state.samples import Samples
from .._stats.kernels.bandwidth import median_distance
from .._stats.kernels.skce import Kernel, Linear, Quadratic
from .._stats.resampling import DEFAULT_RESAMPLES
from .._tally.tally import Tally
from ._results import CalibrationTestResult, evaluate_rows

Estimator = Literal["quadratic", "linear"]
Bandwidth = float | Literal["median"]


@dataclass(frozen=True)
class KernelMeasure:
    kernel: Kernel
    estimator: Estimator
    bandwidth: Bandwidth
    n_resamples: int | None
    seed: int

    def __post_init__(self) -> None:
        check_choice("kernel", self.kernel, get_args(Kernel))
        check_choice("estimator", self.estimator, get_args(Estimator))
        check_resamples(self.n_resamples)
        check_seed(self.seed)
        width: Any = self.bandwidth
        number = isinstance(width, Real) and not isinstance(width, bool)
        if not (0 < float(width) < np.inf if number else width == "median"):
            raise ValueError(f"bandwidth must be 'median' or a positive number; got {width!r}.")

    def value(self, samples: Samples) -> Tensor:
        return evaluate_rows(samples, lambda row: {"value": self._fit(row).estimate}).mean("value")

    def result(self, samples: Samples) -> CalibrationTestResult:
        draws = int(self.n_resamples or DEFAULT_RESAMPLES)

        def test(row: Tally) -> dict[str, Tensor]:
            fit = self._fit(row)
            if isinstance(fit, Linear):
                return {"value": fit.estimate, "log_p": fit.log_pvalue()}
            return {"value": fit.estimate, "log_p": fit.log_pvalue(draws, int(self.seed))}

        denominator = draws + 1 if self.estimator == "quadratic" else None
        return evaluate_rows(samples, test).test(denominator)

    def _fit(self, row: Tally) -> Quadratic | Linear:
        if self.bandwidth == "median":
            bandwidth = median_distance(row)
        else:
            bandwidth = row.n.new_full((), float(self.bandwidth))
        if self.estimator == "quadratic":
            return Quadratic(row, self.kernel, bandwidth)
        return Linear(row, self.kernel, bandwidth, int(self.seed))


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

    Args:
        kernel: "laplace", exp(-√2 |Δ| / b), or "gaussian", exp(-Δ² / 2b²).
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
    return measure.value(Samples.of(Options.of("skce", options), preds, target))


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
    """Test calibration with SKCE: by multiplier bootstrap if quadratic, by a normal test if linear.

    Args:
        kernel: As in `skce`.
        estimator: As in `skce`.
        bandwidth: As in `skce`.
        n_resamples: Bootstrap draws; 999 by default.
        seed: Fixes the bootstrap or the pairs. The global generator is not used.
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> skce_test([0.9] * 100, [1, 0] * 50).pvalue
        tensor(0.0010, dtype=torch.float64)
    """
    measure = KernelMeasure(kernel, estimator, bandwidth, n_resamples, seed)
    return measure.result(
        Samples.of(Options.of("skce_test", options), preds, target, independent=True)
    )
