"""Compute the numbers that the diagrams show, and their captions."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import torch
from scipy.special import stdtrit
from torch import Tensor
from torch.nn.functional import pad

from .._inputs.ids import Name
from .._reports.evaluation import Evaluation
from .._state.buckets import BucketSums
from .._state.chunks import at
from .._state.tables import BinStore
from .._state.tally import Tally
from .._stats.binned_ece import BinRule, Strategy, bin_sums
from .._stats.multiscale_ece import MULTISCALE_KEYS
from .._stats.robust import effective_number, membership
from .._summary.numbers import at_least, at_most
from .._summary.numbers import size as size_in_points
from ._layout import display_name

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


def histogram(source: Tally | BucketSums, edges: tuple[float, ...]) -> Tensor:
    if isinstance(source, Tally):
        return bin_sums(source, edges)[0, 0]
    bins = BinStore.of(1, edges).cell_of(source.value)
    return source.entries.new_zeros(len(edges) - 1).index_add(0, bins, source.entries)


def span(source: Tally | BucketSums) -> tuple[float, float]:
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
    row: Tally | BucketSums, rule: BinRule, strategy: Strategy, level: float
) -> Reliability:
    """Return each bin's mean prediction, and its share of positives with Wilson's interval."""
    if isinstance(row, BucketSums):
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
    buckets: BucketSums, rule: int | tuple[float, ...], strategy: Strategy, level: float
) -> Reliability:
    """Return Wilson's intervals at the sample size implied by the buckets' spread (Korn, Graubard).

    A cell of the grid goes into the bin of its mean prediction.
    """
    bins, weight = BinStore.of(1, rule), buckets.weight.sum(0)
    place = buckets.value if strategy == "uniform" else (weight.cumsum(0) - weight / 2).clamp(max=1)
    blocks = membership(bins.cell_of(place.float()))
    w, s = buckets.weight @ blocks, buckets.residual @ blocks
    total, units = w.sum(0), effective_number(w)
    prediction, gap = buckets.prediction @ blocks / total, s.sum(0) / total
    frequency = (prediction + gap).clamp(0, 1)
    variance = ((s - w * gap) ** 2).sum(0) / total**2 * units / (units - 1)
    size = (frequency * (1 - frequency) / variance).minimum(buckets.entries @ blocks)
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


class Caption(NamedTuple):
    name: str  # This names the class in the title. It is empty if there is only one problem.
    statistics: dict[str, float]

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
        own = torch.stack([x[row] for x in values.values()]).tolist()
        return cls(name, dict(zip(values, own, strict=True)))

    @property
    def n(self) -> int:
        return int(self.statistics["n"])

    def text(self, name: str | None, narrow: bool) -> str:
        """Return a model's entry in the legend: its error in points, its p-value and its n.

        The p-value tests for an error of any kind. It is not rankECE's own, which can be far
        larger, so rankECE is not shown beside it. A `narrow` entry has a line for the name.
        """
        x = self.statistics
        value, low, high = (100 * math.sqrt(max(x[key], 0)) for key in MULTISCALE_KEYS)
        size = "too few units for a size"
        if low == 0:
            size = f"up to {at_most(min(high, 100))} points off"
        elif not math.isnan(value + high):
            size = (
                f"{size_in_points(value)} points off ({at_least(low)} to {at_most(min(high, 100))})"
            )
        log10 = x["log_p"] / math.log(10)
        pvalue = f"1e{log10:.0f}" if log10 <= -300 else f"{10**log10:.2g}"
        start = "" if name is None else display_name(name) + (":\n" if narrow else ": ")
        return f"{start}{size}\np = {pvalue}, n = {self.n:,}"
