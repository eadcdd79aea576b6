"""This measure computes smooth ECE."""

import math
from numbers import Real
from typing import Any, Literal

from torch import Tensor

from .._stats.kernels import smooth_ece as formula
from .measure import Tallied, TallyMeasure
from .results import evaluate

SmoothBandwidth = float | Literal["auto"]


class SmoothMeasure(TallyMeasure):
    def __init__(self, bandwidth: Any) -> None:
        number = isinstance(bandwidth, Real) and not isinstance(bandwidth, bool)
        self.bandwidth = float(bandwidth) if number else None
        if not (formula.LEAST_BANDWIDTH <= bandwidth < math.inf if number else bandwidth == "auto"):
            raise ValueError(
                "bandwidth must be 'auto' or a finite number of at least "
                f"{formula.LEAST_BANDWIDTH}; got {bandwidth!r}."
            )

    def value(self, samples: Tallied) -> Tensor:
        results = evaluate(samples, lambda x: {"value": formula.smooth_ece(x, self.bandwidth)})
        return results.mean("value")
