"""This measure computes the squared kernel calibration error and its tests."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np
from torch import Tensor

from .._inputs.options.arguments import check_choice, check_resamples, check_seed
from .._stats.kernels.bandwidth import median_distance
from .._stats.kernels.skce import Kernel, Linear, Quadratic
from .._stats.resampling import DEFAULT_RESAMPLES
from .._tally.tally import Tally
from .measure import Tallied, TallyMeasure
from .results import TestOutcome, evaluate_rows

Estimator = Literal["quadratic", "linear"]
Bandwidth = float | Literal["median"]


@dataclass(frozen=True)
class KernelMeasure(TallyMeasure):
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

    def value(self, samples: Tallied) -> Tensor:
        results = evaluate_rows(samples, lambda x: {"value": self._fit(x).estimate}, ("value",))
        return results.mean("value")

    def result(self, samples: Tallied) -> TestOutcome:
        draws = int(self.n_resamples or DEFAULT_RESAMPLES)

        def test(row: Tally) -> dict[str, Tensor]:
            fit = self._fit(row)
            if isinstance(fit, Linear):
                return {"value": fit.estimate, "log_p": fit.log_pvalue()}
            return {"value": fit.estimate, "log_p": fit.log_pvalue(draws, int(self.seed))}

        denominator = draws + 1 if self.estimator == "quadratic" else None
        return evaluate_rows(samples.independent(), test, ("value", "log_p")).test(denominator)

    def _fit(self, row: Tally) -> Quadratic | Linear:
        if self.bandwidth == "median":
            bandwidth = median_distance(row)
        else:
            bandwidth = row.n.new_full((), float(self.bandwidth))
        if self.estimator == "quadratic":
            return Quadratic(row, self.kernel, bandwidth)
        return Linear(row, self.kernel, bandwidth, int(self.seed))
