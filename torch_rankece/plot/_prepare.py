"""Compute the numbers that the diagrams show."""

from statistics import NormalDist
from typing import NamedTuple

import torch
from scipy.special import stdtrit
from torch import Tensor
from torch.nn.functional import pad

from .._state.stores.bins import BinStore
from .._stats.estimates.binned_ece import BinRule, Strategy, bin_sums
from .._stats.robust.merged_cells import effective_number, membership
from .._tally.chunks import at
from .._tally.fold_sums import FoldSums
from .._tally.tally import Tally

# A short axis has one of these lengths.
_LENGTHS = (1e-4, 2e-4, 5e-4, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2)
# A short axis must hold these shares of the samples and of the expected rare outcomes. A few
# confident predictions can account for most of the latter.
_OF_SAMPLES, _OF_EXPECTED = 0.99, 0.8
_POINTS = 4000  # A curve is thinned to about so many points, more than a figure has pixels across.


class Reliability(NamedTuple):
    """Each field has a value for each bin that has samples."""

    prediction: Tensor
    frequency: Tensor
    low: Tensor
    high: Tensor


class Cumulative(NamedTuple):
    """Each field but `overall` starts at 0 and follows the predictions in ascending order."""

    share: Tensor
    prediction: Tensor
    residual: Tensor  # Σ r / n
    pointwise: Tensor  # This and `overall` are the half-widths of the bands under calibration.
    overall: Tensor


def histogram(source: Tally | FoldSums, edges: tuple[float, ...]) -> Tensor:
    if isinstance(source, Tally):
        return bin_sums(source, edges)[0, 0]
    bins = BinStore.of(1, edges).cell_of(source.value)
    return source.entries.new_zeros(len(edges) - 1).index_add(0, bins, source.entries)


def span(source: Tally | FoldSums) -> tuple[float, float]:
    """Return (0, 1), or a short range at one end if that holds nearly all the predictions."""
    edges = (0, *_LENGTHS, 0.5, *(1 - x for x in _LENGTHS[::-1]), 1)
    counts, upper = histogram(source, edges).cpu(), torch.tensor(edges[1:], device="cpu")
    for from_end, is_low in (counts, True), (counts.flip(0), False):
        samples, expected = (
            x.cumsum(0)[: len(_LENGTHS)] / x.sum() for x in (from_end, from_end * upper)
        )
        inside = (samples >= _OF_SAMPLES) & (expected >= _OF_EXPECTED)
        if inside.any():
            length = _LENGTHS[int(inside.byte().argmax())]
            return (0, length) if is_low else (1 - length, 1)
    return 0, 1


def edges_over(low: float, high: float, bins: int) -> tuple[float, ...]:
    """Return the edges of equal bins from `low` to `high`, with the outer two reaching 0 and 1."""
    return 0, *(low + (high - low) * step / bins for step in range(1, bins)), 1


def reliability(
    row: Tally | FoldSums, rule: BinRule, strategy: Strategy, level: float
) -> Reliability:
    """Return each bin's mean prediction, and its share of positives with Wilson's interval."""
    if isinstance(row, FoldSums):
        assert not isinstance(rule, str)  # The robust report refuses "sqrt" and "cbrt".
        return _clustered(row, rule, strategy, level)
    sums = bin_sums(
        row,
        rule,
        strategy,
        lambda window: [window.count, window.positives, window.count * window.value],
    )[:, 0]
    count, positives, total = sums[:, sums[0] > 0]
    return _wilson(total / count, positives / count, count, NormalDist().inv_cdf((1 - level) / 2))


def _clustered(
    folds: FoldSums, rule: int | tuple[float, ...], strategy: Strategy, level: float
) -> Reliability:
    """Return Wilson's intervals at the sample size implied by the folds' spread (Korn, Graubard).

    A cell of the grid goes into the bin of its mean prediction.
    """
    bins, weight = BinStore.of(1, rule), folds.weight.sum(0)
    place = folds.value if strategy == "uniform" else (weight.cumsum(0) - weight / 2).clamp(max=1)
    blocks = membership(bins.cell_of(place.float()))
    w, s = folds.weight @ blocks, folds.residual @ blocks
    total, units = w.sum(0), effective_number(w)
    prediction, gap = folds.prediction @ blocks / total, s.sum(0) / total
    frequency = (prediction + gap).clamp(0, 1)
    variance = ((s - w * gap) ** 2).sum(0) / total**2 * units / (units - 1)
    size = (frequency * (1 - frequency) / variance).minimum(folds.entries @ blocks)
    # Where the labels all agree, they may do so within every unit.
    size = size.where((frequency * (1 - frequency) > 1e-12) & (units > 1.5), units)
    quantile = stdtrit((units - 1).clamp(min=1).cpu().numpy(), (1 - level) / 2)
    return _wilson(prediction, frequency, size, torch.from_numpy(quantile).to(size.device))


def _wilson(
    prediction: Tensor, frequency: Tensor, size: Tensor, quantile: Tensor | float
) -> Reliability:
    square, positives = quantile**2, size * frequency
    centre = (positives + square / 2) / (size + square)
    half = (square * (positives * (1 - frequency) + square / 4)).sqrt() / (size + square)
    return Reliability(prediction, frequency, centre - half, centre + half)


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
