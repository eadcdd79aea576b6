"""Estimate and test the difference between two models' squared calibration errors."""

import math
from collections.abc import Iterator
from statistics import NormalDist

import torch
from scipy.special import stdtr, stdtrit
from torch import Tensor

from .._inputs.batch.entries import Batch
from .._inputs.batch.problems import BinaryProblems, binary_problems
from .._inputs.options.shared import Options
from .._state.samples import Samples
from .._state.stores.exact import ExactStore, pack
from .._state.stores.folds import FOLDS
from .._stats.estimates import comparison
from .._stats.robust import comparison as across_units
from .._stats.robust.neighbours import neighbours_depend
from .._tally.tally import Tally
from .measure import Tallied
from .results import Results, Statistics, collect
from .validity import count_units, warn_of_units

Problems = tuple[BinaryProblems, BinaryProblems]
# A part holds some problems' statistics, and the influence of every sample or fold on each.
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
        quantile = torch.full_like(score, -NormalDist().inv_cdf((1 - level) / 2))
        pvalue = torch.erfc(score / math.sqrt(2))
    fields = value, value - quantile * deviation, value + quantile * deviation, pvalue, results.n
    return tuple(map(empty.to_result_device, fields))


def _spread(influence: Tensor, robust: bool) -> Statistics:
    found = {"deviation": influence.norm(dim=1)}
    if robust:
        found["freedom"] = across_units.degrees_of_freedom(influence)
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
        value, influence = comparison.difference(tallies, samples)
        yield {"n": tallies[0].n, "value": value}, influence


def _across_units(empty: Tallied, problems: Problems) -> Iterator[Part]:
    fold = _folds(problems[0])
    whole_rows = problems[0].cluster is None and problems[0].entries_per_row > 1
    for (a, b), samples in _tallies(empty, problems):
        for row in map(slice, range(len(a.n)), range(1, len(a.n) + 1)):
            tallies = a.select(row), b.select(row)
            one = samples[0].select(row), samples[1].select(row)
            sums = across_units.cell_sums(tallies, one, fold)
            sizes = sums[0].weight.sum(1)
            value, influence = sizes.sum() * torch.nan, sizes * torch.nan
            if sizes.count_nonzero() > 1:
                value, influence = across_units.difference(*sums)
            found = {"n": a.n[row], "value": value, **count_units(sizes)}
            found["dependent"] = torch.zeros_like(value)
            if whole_rows:
                found["dependent"] = neighbours_depend(sums[0].weight, sums[0].residual)
            yield {key: x.reshape(1) for key, x in found.items()}, influence[None]


def _folds(problems: BinaryProblems) -> Tensor:
    """Return each entry's fold, for all problems alike. The units go to the folds in turn."""
    if problems.cluster is not None:
        unit: Tensor = problems.cluster[0].unique(return_inverse=True)[1]
    else:
        entry = torch.arange(problems.z.shape[1], device=problems.z.device)
        unit = entry // max(problems.entries_per_row, 1)
    return unit % FOLDS
