"""The bins of a reliability diagram, as a table that needs no matplotlib."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from scipy.special import stdtrit
from torch import Tensor
from torch.nn.functional import pad
from typing_extensions import Unpack

from .._inputs.conversion import Values
from .._inputs.ids import Name, class_names_of
from .._inputs.options import Options, SharedOptions, with_option_docs
from .._inputs.shapes import is_robust
from .._state.buckets import CELLS, BucketSums
from .._state.tables import BinStore, grid_cell
from .._state.tally import Tally
from .._stats.binned_ece import BinnedMeasure, Bins, Strategy, bin_count, bin_sums, upper_edges
from .._stats.null import normal_quantile
from .._stats.robust import effective_number, membership
from .evaluation import Evaluation
from .group_report import report_type

Table = list[dict[str, Any]]
COLUMNS = "bin_low", "bin_high", "n", "predicted", "observed", "observed_low", "observed_high"
# Uniform bins may cover only a short range next to 0 or 1, which has one of these lengths.
_LENGTHS = (1e-4, 2e-4, 5e-4, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2)
# A short range must hold these shares of the samples and of the expected rare outcomes. A few
# confident predictions can account for most of the latter.
_OF_SAMPLES, _OF_EXPECTED = 0.99, 0.8


def reliability_rows(
    evaluation: Evaluation, strategy: Strategy = "uniform", names: Sequence[Name] | None = None
) -> Table:
    """Return a row for each bin that has samples, of an evaluation that was made to be drawn."""
    BinnedMeasure(evaluation.rule, strategy)  # Bins that contradict the strategy are refused.
    assert evaluation.problem is not None
    (index, source, _), rule = evaluation.problem, evaluation.rule
    n = evaluation.results.values["n"][index]
    if n < 2:
        return []
    if not isinstance(rule, tuple):
        rule = int(bin_count(rule, n))
        rule = _uniform_edges(source, rule) if strategy == "uniform" else rule
    if isinstance(source, Tally):
        columns = _of_samples(source, rule, evaluation.level)
    else:
        columns = _of_units(source, rule, evaluation.level)
    which = {"class": str(names[index] if names else index)} if evaluation.options.per_class else {}
    return [which | dict(zip(COLUMNS, x, strict=True)) for x in torch.stack(columns, 1).tolist()]


def _uniform_edges(source: Tally | BucketSums, bins: int) -> tuple[float, ...]:
    """Return the edges of equal bins over the predictions' span. The outer two reach 0 and 1."""
    low, high = _span(source)
    return 0, *(low + (high - low) * step / bins for step in range(1, bins)), 1


def _span(source: Tally | BucketSums) -> tuple[float, float]:
    """Return (0, 1), or a short range at one end if that holds nearly all the predictions."""
    edges = (0, *_LENGTHS, 0.5, *(1 - x for x in _LENGTHS[::-1]), 1)
    if isinstance(source, Tally):
        counts = bin_sums(source, edges)[0, 0].cpu()
    else:
        bins = BinStore.of(1, edges).cell_of(source.value)
        counts = source.entries.new_zeros(len(edges) - 1).index_add(0, bins, source.entries).cpu()
    upper = counts.new_tensor(edges[1:])
    for from_end, is_low in (counts, True), (counts.flip(0), False):
        samples, expected = (
            x.cumsum(0)[: len(_LENGTHS)] / x.sum() for x in (from_end, from_end * upper)
        )
        inside = (samples >= _OF_SAMPLES) & (expected >= _OF_EXPECTED)
        if inside.any():
            length = _LENGTHS[int(inside.byte().argmax())]
            return (0, length) if is_low else (1 - length, 1)
    return 0, 1


def _of_samples(tally: Tally, bins: int | tuple[float, ...], level: float) -> list[Tensor]:
    """Return the columns for independent samples. `bins` are edges, or a number of quantiles."""
    if isinstance(bins, tuple):
        edges = tally.n.new_tensor(bins)
    else:
        edges = pad(upper_edges(tally, bins, "quantile")[0].double().clamp(max=1), (1, 0))
    strategy: Strategy = "uniform" if isinstance(bins, tuple) else "quantile"
    sums = bin_sums(tally, bins, strategy, lambda x: [x.count, x.positives, x.count * x.value])
    columns = torch.stack([edges[:-1], edges[1:], *sums[:, 0]])
    low, high, n, positives, total = columns[:, columns[2] > 0]
    return [low, high, n, total / n, *_with_wilson(positives / n, n, normal_quantile(level))]


def _of_units(buckets: BucketSums, bins: int | tuple[float, ...], level: float) -> list[Tensor]:
    """Return the columns, at the sample size that the buckets' spread implies (Korn and Graubard).

    A cell of the grid goes wholly into the bin of its mean prediction.
    """
    weight = buckets.weight.sum(0)
    place = buckets.value if isinstance(bins, tuple) else weight.cumsum(0) - weight / 2
    bin_of_cell = BinStore.of(1, bins).cell_of(place.clamp(max=1).float())
    blocks = membership(bin_of_cell)
    first_cell = blocks.argmax(0)
    if isinstance(bins, tuple):
        low, high = (weight.new_tensor(bins)[bin_of_cell[first_cell] + i] for i in (0, 1))
    else:
        inner = (grid_cell(buckets.value[first_cell[1:]], CELLS) * math.pi / 2 / CELLS).sin() ** 2
        low, high = pad(inner, (1, 0)), pad(inner, (0, 1), value=1)
    w, s, n = buckets.weight @ blocks, buckets.residual @ blocks, buckets.entries @ blocks
    total, units = w.sum(0), effective_number(w)
    predicted, gap = buckets.prediction @ blocks / total, s.sum(0) / total
    observed = (predicted + gap).clamp(0, 1)
    variance = ((s - w * gap) ** 2).sum(0) / total**2 * units / (units - 1)
    size = (observed * (1 - observed) / variance).minimum(n)
    # Where the labels all agree, they may do so within every unit.
    size = size.where((observed * (1 - observed) > 1e-12) & (units > 1.5), units)
    quantile = size.new_tensor(stdtrit((units - 1).clamp(min=1).cpu().numpy(), (1 - level) / 2))
    return [low, high, n, predicted, *_with_wilson(observed, size, quantile)]


def _with_wilson(share: Tensor, size: Tensor, quantile: Tensor | float) -> list[Tensor]:
    """Return the share and the ends of Wilson's interval, which rounding never takes past it."""
    square, positives = quantile**2, size * share
    centre = (positives + square / 2) / (size + square)
    half = (square * (positives * (1 - share) + square / 4)).sqrt() / (size + square)
    low, high = (centre - half).clamp(min=0), (centre + half).clamp(max=1)
    return [share, low.minimum(share), high.maximum(share)]


@with_option_docs
def reliability_table(
    preds: Values,
    target: Values,
    *,
    n_bins: Bins = 15,
    strategy: Strategy = "uniform",
    robust: bool = False,
    cluster: Values | None = None,
    sample_weight: Values | None = None,
    class_names: Sequence[Name] | dict[int, str] | None = None,
    confidence_level: float = 0.95,
    class_index: int | None = None,
    **options: Unpack[SharedOptions],
) -> Table:
    """Return the bins that `plot_reliability` draws, for a figure or a table of your own.

    Args:
        n_bins: A number of bins, "sqrt" or "cbrt" of n (rounded down), or edges from 0 to 1.
        strategy: "uniform" widths of the bins, or "quantile" for equal counts. If nearly all the
            predictions lie near 0 or near 1, the uniform bins cover just those.
        robust: Give intervals that hold for pixels, tokens and repeated subjects. The samples are
            then binned by their cell in a grid, so one within 0.007 of an edge may cross it.
        cluster: An id for each row or entry, for those that depend on one another. It implies
            `robust`.
        sample_weight: A weight for each row or entry. Only ratios matter. It implies `robust`.
        class_names: The names of the classes or labels, as a list or a dict such as `id2label`.
        confidence_level: The level of the intervals.
        class_index: The class or label to bin; by default the one with the smallest p-value.
        preds, target, **options: See `torch_rankece.functional`.

    Returns:
        A dict of floats for each bin that has samples: its edges `bin_low` and `bin_high`, its
        count `n`, the mean prediction `predicted`, and the share that came true, `observed`, with
        Wilson's interval from `observed_low` to `observed_high`. For a classwise or multilabel
        task, the string `class` says which one was binned.

    Example:
        >>> rows = reliability_table([0.2, 0.4, 0.7, 0.9], [0, 1, 1, 1], n_bins=2)
        >>> [(row["bin_high"], row["n"], row["observed"]) for row in rows]
        [(0.5, 2.0, 0.5), (1.0, 2.0, 1.0)]
    """
    shared = Options.of("reliability_table", options)
    names = class_names_of(shared, class_names)
    units = {"cluster": cluster, "sample_weight": sample_weight}
    report = report_type(is_robust(robust, **units))(n_bins, confidence_level, keys=["pvalue"])
    evaluation = report.evaluate(report.samples(shared, preds, target, **units), True, class_index)
    return reliability_rows(evaluation, strategy, names)
