"""The numbers behind the diagrams."""

from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._inputs.arguments import check_integer
from .._state.samples import Samples
from .._stats.estimates.binned_ece import BinRule, Strategy, bin_sums
from .._stats.tests.adaptive import AdaptiveTest
from .._tally.tally import Tally
from .._tally.windows import at

_POINTS = 4000  # more than a figure has pixels across


class Reliability(NamedTuple):
    """For each bin that has samples."""

    prediction: Tensor
    frequency: Tensor
    low: Tensor
    high: Tensor


class Cumulative(NamedTuple):
    """After each prediction in ascending order, starting from none."""

    share: Tensor
    prediction: Tensor
    residual: Tensor  # Σ r / n
    pointwise: Tensor  # half-widths of the bands under calibration
    overall: Tensor


def choose_row(samples: Samples, class_index: int | None) -> tuple[int, Tally]:
    """The given problem, or else the one with the smallest p-value."""
    if class_index is not None:
        if not samples.options.per_class:
            raise ValueError(f"class_index={class_index!r} needs mode='classwise' or multilabel.")
        check_integer("class_index", class_index, 0, samples.options.rows - 1)
    test, first, best = AdaptiveTest(only_smallest=True), 0, None
    for tally in samples.tallies():
        if class_index is None and samples.options.rows > 1:
            score = test(tally).where(tally.n >= 2, torch.inf)
        else:
            score = (torch.arange(len(tally.n)) + first - (class_index or 0)).abs().double()
        row = int(score.argmin())
        if best is None or float(score[row]) < best[0]:
            best = float(score[row]), first + row, tally.row(row)
        first += len(tally.n)
    assert best is not None
    return best[1:]


def reliability(row: Tally, rule: BinRule, strategy: Strategy, level: float) -> Reliability:
    """Each bin's mean prediction, and its share of positives with Wilson's interval."""
    sums = bin_sums(row, rule, strategy, lambda g: [g.count, g.positives, g.count * g.value])[:, 0]
    count, positives, total = sums[:, sums[0] > 0]
    frequency, square = positives / count, NormalDist().inv_cdf((1 - level) / 2) ** 2
    centre = (positives + square / 2) / (count + square)
    half = (square * (positives * (1 - frequency) + square / 4)).sqrt() / (count + square)
    return Reliability(total / count, frequency, centre - half, centre + half)


def cumulative(row: Tally, level: float) -> Cumulative:
    """Under calibration the running sum of residuals is a Brownian motion in the time Σ v."""
    step = max(row.value.shape[1] // _POINTS, 1)
    running, points = row.n.new_zeros(3, 1), []
    for g in row.windows():
        parts = torch.cat([at(g.count), at(g.residual_sum), at(g.count * g.variance)])
        running = parts.cumsum(1) + running[:, -1:]
        points.append(torch.cat([running, at(g.value)]).flip(1)[:, ::step].flip(1))
    count, residual, variance, prediction = pad(torch.cat(points, 1), (1, 0))
    deviation, quantile = variance.sqrt() / row.n, NormalDist().inv_cdf
    # By reflection, P(max |W| > c) is at most four times the normal tail at c, and close to it.
    overall = -quantile((1 - level) / 4) * deviation[-1]
    pointwise = -quantile((1 - level) / 2) * deviation
    return Cumulative(count / row.n, prediction, residual / row.n, pointwise, overall)
