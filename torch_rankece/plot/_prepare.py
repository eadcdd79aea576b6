"""Compute the numbers that the diagrams show, and their captions."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._inputs.ids import Name
from .._reports.evaluation import Evaluation
from .._state.chunks import at
from .._state.tally import Tally
from .._stats.multiscale_ece import MULTISCALE_KEYS
from .._summary.numbers import at_least, at_most
from .._summary.numbers import size as size_in_points
from ._layout import display_name

_POINTS = 4000  # A curve is thinned to about so many points, more than a figure has pixels across.
_LEAST_COVERAGE = 0.01  # Among fewer answers, one mistake would stretch the axis of the risk.


class Cumulative(NamedTuple):
    """Each field but `overall` starts at 0 and follows the predictions in ascending order."""

    share: Tensor
    prediction: Tensor
    residual: Tensor  # Σ r / n
    pointwise: Tensor  # like `overall`, the half-width of a band under calibration
    overall: Tensor


def cumulative(row: Tally, level: float) -> Cumulative:
    """Return the running sum of residuals, and its bands under calibration.

    The bands take that sum to be a Brownian motion, whose time is the running sum of z(1 - z).
    """
    step = max(row.value.shape[1] // _POINTS, 1)
    running, points = row.n.new_zeros(3, 1), []
    for window in row.windows():
        parts = torch.cat([at(window.count), at(window.residual_sum), at(window.variance_sum)])
        running = parts.cumsum(1) + running[:, -1:]
        points.append(torch.cat([running, at(window.value)]).flip(1)[:, ::step].flip(1))
    count, residual, variance, prediction = pad(torch.cat(points, 1), (1, 0))
    deviation, quantile = variance.sqrt() / row.n, NormalDist().inv_cdf
    # By reflection, P(max |W| > c) is at most four times the normal tail at c, and close to it.
    overall = -quantile((1 - level) / 4) * deviation[-1]
    pointwise = -quantile((1 - level) / 2) * deviation
    return Cumulative(count / row.n, prediction, residual / row.n, pointwise, overall)


def risk_coverage(curve: Tensor, marked: float) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """Return points of a `risk_curve`, and the index of any that has the coverage `marked`."""
    answered, wrong = curve.cpu().numpy()
    coverage = answered / answered[-1]
    ties = np.searchsorted(coverage, np.append(np.linspace(_LEAST_COVERAGE, 1, _POINTS), marked))
    ties = np.unique(ties[ties > 0])
    is_marked = np.isclose(coverage[ties], marked, rtol=0, atol=0.5 / answered[-1])
    return coverage[ties], wrong[ties] / answered[ties], np.flatnonzero(is_marked).tolist()


class Caption(NamedTuple):
    name: str  # the class, for the title; empty if there is only one problem
    n: int
    figures: str  # what a full legend says of the model

    @classmethod
    def of(cls, evaluation: Evaluation, class_names: Sequence[Name] | None) -> "Caption":
        assert evaluation.problem is not None
        (row, _, is_worst), options, name = evaluation.problem, evaluation.options, ""
        if options.per_class:
            kind = "label" if options.task == "multilabel" else "class"
            name = f"{kind} {display_name(class_names[row]) if class_names else row}"
            if is_worst and options.num_problems > 1:
                name += f" (smallest p of {options.num_problems:,})"
        values = evaluation.results.values
        own = dict(
            zip(values, torch.stack([x[row] for x in values.values()]).tolist(), strict=True)
        )
        return cls(name, int(own["n"]), _figures(own) if own["n"] >= 2 else "")


def _figures(x: dict[str, float]) -> str:
    """Return a model's error in points, its p-value and its n.

    The p-value tests for an error of any kind. It is not rankECE's own, which can be far larger, so
    rankECE is not shown beside it.
    """
    value, low, high = (100 * math.sqrt(max(x[key], 0)) for key in MULTISCALE_KEYS)
    size = "too few units for a size"
    if low == 0:
        size = f"up to {at_most(min(high, 100))} points off"
    elif not math.isnan(value + high):
        size = f"{size_in_points(value)} points off ({at_least(low)} to {at_most(min(high, 100))})"
    log10 = x["log_p"] / math.log(10)
    pvalue = f"1e{log10:.0f}" if log10 <= -300 else f"{10**log10:.2g}"
    return f"{size}\np = {pvalue}, n = {x['n']:,.0f}"
