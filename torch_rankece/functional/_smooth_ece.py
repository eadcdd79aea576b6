"""Smooth ECE."""

import math
from numbers import Real
from typing import Any, Literal

from torch import Tensor
from typing_extensions import Unpack

from .._inputs.conversion import Values
from .._inputs.options import Options, SharedOptions
from .._state.samples import Samples
from .._stats.kernels import smooth_ece as formula
from ._results import evaluate

SmoothBandwidth = float | Literal["auto"]


class SmoothMeasure:
    def __init__(self, bandwidth: Any) -> None:
        number = isinstance(bandwidth, Real) and not isinstance(bandwidth, bool)
        self.bandwidth = float(bandwidth) if number else None
        if not (formula.LEAST_BANDWIDTH <= bandwidth < math.inf if number else bandwidth == "auto"):
            raise ValueError(
                "bandwidth must be 'auto' or a finite number of at least "
                f"{formula.LEAST_BANDWIDTH}; got {bandwidth!r}."
            )

    def value(self, samples: Samples) -> Tensor:
        results = evaluate(samples, lambda x: {"value": formula.smooth_ece(x, self.bandwidth)})
        return results.mean("value")


def smooth_ece(
    preds: Values,
    target: Values,
    *,
    bandwidth: SmoothBandwidth = "auto",
    **options: Unpack[SharedOptions],
) -> Tensor:
    """Compute the L1 calibration error after smoothing the residuals (Błasiok and Nakkiran 2024).

    Args:
        bandwidth: Of the Gaussian kernel, which is reflected at 0 and 1. "auto" is the one that
            equals the result.
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> print(f"{smooth_ece([0.9] * 1000, [1, 0] * 500):.3f}")
        0.400
    """
    return SmoothMeasure(bandwidth).value(
        Samples.of(Options.of("smooth_ece", options), preds, target)
    )
