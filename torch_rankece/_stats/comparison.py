"""Estimate and test the difference between two models' squared calibration errors."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from scipy.special import stdtr, stdtrit
from torch import Tensor
from typing_extensions import Unpack

from .._inputs.batch import Batch, BinaryProblems, binary_problems
from .._inputs.conversion import Values, as_tensor, to_device_of
from .._inputs.options import Options, SharedOptions, check_confidence_level, with_option_docs
from .._inputs.shapes import arrange_with_units, is_robust
from .._inputs.values import check_batch
from .._state.buckets import BUCKETS
from .._state.exact import ExactStore, pack
from .._state.samples import Samples
from .._state.tally import Tally
from .._warnings import Warned, warn
from .difference import (
    cell_sums,
    degrees_of_freedom,
    difference_across_samples,
    difference_across_units,
)
from .measure import Results, Statistics, Tallied, collect
from .null import normal_quantile
from .validity import count_units, neighbours_depend, warn_of_units

Problems = tuple[BinaryProblems, BinaryProblems]
# A part holds some problems' statistics, and the influence of every sample or bucket on each.
Part = tuple[Statistics, Tensor]


def compare(
    options: Options, batches: tuple[Batch, Batch], level: float, robust: bool
) -> tuple[Tensor, ...]:
    """Return the fields of `Comparison`, from checked batches with the same units and weights."""
    empty = Samples(options, ExactStore(options.num_problems), batches[0].preds.device)
    if not robust:
        empty.with_rows_of(batches[0].entries_per_row).independent("Pass robust=True.")
    a, b = (binary_problems(options, batch).to(empty.compute_device) for batch in batches)
    ignored = None if a.ignored is None or b.ignored is None else a.ignored | b.ignored
    problems = a._replace(ignored=ignored), b._replace(ignored=ignored)

    # The classes share their samples, so their errors are not independent.
    averaged = options.average == "macro" and options.num_problems > 1
    parts, total = [], a.z.new_zeros((), dtype=torch.float64)
    for found, influence in (_across_units if robust else _across_samples)(empty, problems):
        parts.append(found | _spread(influence, robust))
        if averaged:
            total = total + influence.where(found["n"][:, None] >= 2, 0).sum(0)
    results = collect(empty, parts).unmoved()
    if averaged:
        n = results.values["n"]
        average = _spread(total[None] / (n >= 2).sum(), robust)
        results.values |= {name: x.expand_as(n) for name, x in average.items()}
    value, deviation = results.mean("value"), results.mean("deviation")
    score = (value.abs() / deviation).where(value != 0, 0)
    if robust:
        warn_of_units(results)
        quantile, pvalue = _student(results, score, level)
    else:
        quantile = torch.full_like(score, normal_quantile(level))
        pvalue = torch.erfc(score / math.sqrt(2))
    fields = value, value - quantile * deviation, value + quantile * deviation, pvalue, results.n
    return tuple(map(empty.to_result_device, fields))


def _spread(influence: Tensor, robust: bool) -> Statistics:
    found = {"deviation": influence.norm(dim=1)}
    if robust:
        found["freedom"] = degrees_of_freedom(influence)
    return found


def _student(results: Results, score: Tensor, level: float) -> tuple[Tensor, Tensor]:
    """Return Student's quantile and two-sided p-value, by SciPy, as torch lacks that function."""
    freedom = results.mean("freedom").cpu().double().numpy()
    found = -stdtrit(freedom, (1 - level) / 2), 2 * stdtr(freedom, -score.cpu().double().numpy())
    quantile, pvalue = (torch.as_tensor(x, device="cpu").to(score.device) for x in found)
    return quantile, pvalue


def _tallies(empty: Tallied, problems: Problems) -> Iterator[tuple[tuple[Tally, Tally], Problems]]:
    start = 0
    for a, b in zip(*(empty.store.tallies([pack(x)]) for x in problems), strict=True):
        rows = slice(start, start + len(a.n))
        start = rows.stop
        yield (a, b), (problems[0].select(rows), problems[1].select(rows))


def _across_samples(empty: Tallied, problems: Problems) -> Iterator[Part]:
    for tallies, samples in _tallies(empty, problems):
        value, influence = difference_across_samples(tallies, samples)
        yield {"n": tallies[0].n, "value": value}, influence


def _across_units(empty: Tallied, problems: Problems) -> Iterator[Part]:
    bucket = _buckets(problems[0])
    whole_rows = problems[0].cluster is None and problems[0].entries_per_row > 1
    for (a, b), samples in _tallies(empty, problems):
        for row in map(slice, range(len(a.n)), range(1, len(a.n) + 1)):
            tallies = a.select(row), b.select(row)
            one = samples[0].select(row), samples[1].select(row)
            sums = cell_sums(tallies, one, bucket)
            sizes = sums[0].weight.sum(1)
            value, influence = sizes.sum() * torch.nan, sizes * torch.nan
            if sizes.count_nonzero() > 1:
                value, influence = difference_across_units(*sums)
            found = {"n": a.n[row], "value": value, **count_units(sizes)}
            found["dependent"] = torch.zeros_like(value)
            if whole_rows:
                found["dependent"] = neighbours_depend(sums[0].weight, sums[0].residual)
            yield {key: x.reshape(1) for key, x in found.items()}, influence[None]


def _buckets(problems: BinaryProblems) -> Tensor:
    """Return each entry's bucket, for all problems alike. The units go to the buckets in turn."""
    if problems.cluster is not None:
        unit: Tensor = problems.cluster[0].unique(return_inverse=True)[1]
    else:
        entry = torch.arange(problems.z.shape[1], device=problems.z.device)
        unit = entry // max(problems.entries_per_row, 1)
    return unit % BUCKETS


_MANY = 100  # Fewer logits than this could all pass for probabilities by chance.


def paired_batches(
    options: Options, models: dict[str, tuple[Any, Any]], cluster: Any, sample_weight: Any
) -> list[Batch]:
    """Return each model's predictions and labels as a checked batch, on the first one's device."""
    preds = {name: as_tensor(name, x, float) for name, (x, _) in models.items()}
    first, batches = next(iter(preds.values())), {}
    if all(x.shape[:1] == first.shape[:1] for x in preds.values()):
        for name, (_, target) in models.items():
            x = to_device_of(preds[name], first)
            batches[name] = arrange_with_units(options, x, target, cluster, sample_weight)
    if len({batch.target.shape for batch in batches.values()}) != 1:
        shapes = " and ".join(f"{name} {tuple(x.shape)}" for name, x in preds.items())
        raise ValueError(
            f"The shapes are {shapes}, but a comparison needs predictions of the same length, for "
            "the same samples in the same order. For different samples, call "
            "multiscale_ece_interval on each."
        )
    _check_together(options, batches)
    return list(batches.values())


def _check_together(options: Options, batches: dict[str, Batch]) -> None:
    """Check the batches, and say so if only some hold logits, as `from_logits` covers them all."""
    errors = {name: _error_as_probabilities(options, batch) for name, batch in batches.items()}
    odd = [name for name, error in errors.items() if error]
    if 0 < len(odd) < len(batches):
        for name in odd:  # Any other fault raises first.
            check_batch(replace(options, from_logits=True), batch := batches[name])
        other = next(name for name in batches if name not in odd)
        over_classes = batch.preds.ndim > batch.target.ndim
        convert = f"softmax({options.class_dim or 1})" if over_classes else "sigmoid()"
        if not options.from_logits:
            raise ValueError(
                f"{other} holds probabilities, but {name} does not. Convert only {name}: pass "
                f"{name}.{convert} for logits, {name}.exp() for log-probabilities, or "
                f"{name} / 100 for percentages. from_logits would apply to both models."
            )
        if batches[other].preds.numel() >= _MANY:
            warn(
                f"from_logits=True applies to both models, but {other} looks like probabilities. "
                f"If it is, pass {name}.{convert} and leave from_logits out."
            )
    elif options.from_logits:
        for batch in batches.values():
            check_batch(options, batch)
    elif error := next(iter(errors.values())):
        raise error


def _error_as_probabilities(options: Options, batch: Batch) -> ValueError | None:
    try:
        check_batch(replace(options, from_logits=False), batch)
    except ValueError as error:
        return error
    return None


class Comparison(NamedTuple):
    """The outcome of `compare_calibration` for the models a and b, as a named tuple.

    Attributes:
        difference: The squared calibration error of a less that of b. It is positive if b is better
            calibrated.
        low: The lower end of the difference's confidence interval.
        high: The upper end of that interval.
        pvalue: The two-sided p-value of the hypothesis that the two errors are equal.
        n: The number of samples.

    Example:
        >>> result = compare_calibration([0.9] * 1000, [0.6] * 1000, [1, 0] * 500)
        >>> isinstance(result, Comparison), bool(result.low > 0)
        (True, True)
    """

    difference: Tensor
    low: Tensor
    high: Tensor
    pvalue: Tensor
    n: Tensor


@with_option_docs
def compare_calibration(
    preds_a: Values,
    preds_b: Values,
    target: Values,
    *,
    target_b: Values | None = None,
    confidence_level: float = 0.95,
    robust: bool = False,
    cluster: Values | None = None,
    sample_weight: Values | None = None,
    **options: Unpack[SharedOptions],
) -> Comparison:
    """Compare two models' squared calibration errors on the same samples.

    Pairing the samples finds differences that two separate intervals would not. Over classes, the
    interval and the p-value are those of the average difference. The method is this package's own;
    see docs/methods/statistics.md.

    Args:
        preds_a: The first model's predictions.
        preds_b: The second model's predictions, for the same samples in the same order.
        target: The labels.
        target_b: The labels of `preds_b` if they differ, as for saved confidences whose labels say
            whether each model was right. An entry that is ignored in either is left out of both.
        confidence_level: The level of the interval.
        robust: Take only whole rows (an image, a sequence) to be independent, as `robust_report`
            does. Otherwise every entry must be.
        cluster: An id for each row or each entry, an integer or a string. Only whole clusters are
            then taken to be independent. It implies `robust`.
        sample_weight: A weight for each row or entry. Only ratios matter, and 0 drops an entry. It
            implies `robust`.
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
    robust = is_robust(robust, cluster, sample_weight)
    target_b = target if target_b is None else target_b
    models = {"preds_a": (preds_a, target), "preds_b": (preds_b, target_b)}
    with Warned().active():  # what holds for both models is said once
        a, b = paired_batches(shared, models, cluster, sample_weight)
    return Comparison(*compare(shared, (a, b), float(confidence_level), robust))
