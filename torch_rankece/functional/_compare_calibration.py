"""Which of two models is better calibrated."""

from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._inputs.arguments import check_confidence_level
from .._inputs.conversion import Values, as_tensor
from .._inputs.options import Options, SharedOptions
from .._inputs.problems import BinaryProblems, binary_problems
from .._inputs.shapes import arrange
from .._inputs.units import warn_of_dependence
from .._inputs.values import check_batch
from .._measures.results import Results
from .._state.exact import ExactStore, pack
from .._state.samples import Samples
from .._stats.estimates.comparison import difference


class Comparison(NamedTuple):
    """The squared calibration error of a less that of b, its interval, and a two-sided p-value."""

    difference: Tensor
    low: Tensor
    high: Tensor
    pvalue: Tensor
    n: Tensor


def compare_calibration(
    preds_a: Values,
    preds_b: Values,
    target: Values,
    *,
    target_b: Values | None = None,
    confidence_level: float = 0.95,
    **options: Unpack[SharedOptions],
) -> Comparison:
    """Compare two models' squared calibration errors on the same independent samples.

    Pairing the samples finds differences that two separate intervals would not. Over classes, the
    interval and the p-value are those of the average difference.

    Args:
        preds_a: The first model's predictions.
        preds_b: The second's, for the same samples in the same order.
        target: The labels.
        target_b: The labels of `preds_b` if they differ, as for saved confidences whose labels say
            whether each model was right. An entry that is ignored in either is left out of both.
        confidence_level: Of the interval.
        **options: See `torch_rankece.functional`.

    Returns:
        A named tuple: `difference`, which is positive if b is better calibrated, with `low` and
        `high`; `pvalue`; and `n`. It is not quite the difference of the two `multiscale_ece`
        values, as both models are measured on one finer scale.

    Example:
        >>> result = compare_calibration([0.9] * 1000, [0.6] * 1000, [1, 0] * 500)
        >>> print(f"{result.difference:.2f}", bool(result.pvalue < 0.001))
        0.15 True
    """
    shared = Options.of("compare_calibration", options)
    check_confidence_level(confidence_level)
    empty, a, b = _paired(
        shared, (preds_a, preds_b), (target, target if target_b is None else target_b)
    )
    parts, start = [], 0
    average = a.z.new_zeros(a.z.shape[1], dtype=torch.float64)
    for tallies in zip(*(empty.store.tallies([pack(x)]) for x in (a, b)), strict=True):
        n = tallies[0].n
        rows, start = slice(start, start + len(n)), start + len(n)
        value, influence = difference(tallies, (a.select(rows), b.select(rows)))
        average += (influence * (n >= 2)[:, None]).sum(0)
        parts.append(torch.stack([n, value, influence.norm(dim=1)]))
    n, value, deviation = torch.cat(parts, dim=1)
    # The classes share their samples, so their errors are not independent.
    if shared.average == "macro":
        deviation = (average.norm() / (n >= 2).sum()).expand_as(n)
    results = Results(empty, {"n": n, "value": value, "deviation": deviation})
    value, deviation = results.mean("value"), results.mean("deviation")
    half = -NormalDist().inv_cdf((1 - confidence_level) / 2) * deviation
    score = (value.abs() / deviation).where(value != 0, 0)
    return Comparison(value, value - half, value + half, torch.erfc(score / 2**0.5), results.n)


def _paired(
    options: Options, preds: tuple[Values, Values], targets: tuple[Values, Values]
) -> tuple[Samples, BinaryProblems, BinaryProblems]:
    first, second = (
        as_tensor(f"preds_{name}", x, float) for name, x in zip("ab", preds, strict=True)
    )
    if first.shape[:1] != second.shape[:1]:
        raise _unpaired(first.shape, second.shape)
    batches = (
        arrange(options, first, targets[0]),
        arrange(options, second.to(first.device), targets[1]),
    )
    if batches[0].target.shape != batches[1].target.shape:
        raise _unpaired(first.shape, second.shape)
    for batch in batches:
        check_batch(options, batch)
    if batches[0].entries_per_row > 1:
        warn_of_dependence(batches[0].entries_per_row)
    empty = Samples(options, ExactStore(options.num_problems), first.device)
    a, b = (binary_problems(options, batch).to(empty.compute_device) for batch in batches)
    ignored = None if a.ignored is None or b.ignored is None else a.ignored | b.ignored
    return empty, a._replace(ignored=ignored), b._replace(ignored=ignored)


def _unpaired(first: torch.Size, second: torch.Size) -> ValueError:
    return ValueError(
        f"preds_a has shape {tuple(first)} and preds_b {tuple(second)}, but the comparison needs "
        "predictions of the same length, for the same samples in the same order. For different "
        "samples, call multiscale_ece_interval on each."
    )
