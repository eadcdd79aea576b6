"""What the data says of a model, a class or a group, before it is put into words or drawn."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from .._inputs.options.names import Name
from .._measures.evaluation import Evaluation
from .._measures.group_report import GroupEvaluation
from .._measures.multiscale_ece import MULTISCALE_KEYS
from .._measures.results import Results
from .._measures.validity import enough_units
from .._stats.estimates.direction import Direction, Scores, direction
from .._stats.hypothesis_tests.holm import holm

# "No error was found" needs this many samples, and an upper end of at most this many points.
# With less, it would reassure of a model that may be plainly off.
_MIN_SAMPLES, MAX_BOUND = 50, 10.0
_MIN_BIAS_SHARE = 0.1  # of the error, below which a bias does not describe it

Verdict = Literal["error", "no error", "too little data"]


@dataclass(frozen=True)
class Finding:
    """Sizes are in points of probability."""

    name: Name | None
    verdict: Verdict
    n: int
    valid: bool  # whether there are enough independent samples for a p-value and an interval
    pvalue: float  # adjusted, for a class or a group
    size: float
    low: float
    high: float
    bias: float
    direction: Direction


def overall_and_classes(
    evaluation: Evaluation, class_names: Sequence[Name] | None
) -> tuple[Finding, list[Finding]]:
    """There are classes only if the task has several problems."""
    values, problems = evaluation.results.values, evaluation.options.num_problems
    (overall,) = _findings(evaluation, {k: x[None] for k, x in values.items()}, [None])
    if problems == 1:
        return overall, []
    by_class = {k: x[:, None] for k, x in values.items()}
    return overall, _findings(evaluation, by_class, class_names or range(problems))


def of_groups(evaluation: GroupEvaluation) -> list[Finding]:
    return _findings(evaluation, evaluation.results.values, evaluation.groups.names)


def worst_first(findings: list[Finding]) -> list[Finding]:
    """By the interval's lower end, since the estimate itself favours small samples."""

    def badness(x: Finding) -> tuple[float, ...]:
        return x.valid, x.verdict == "error", *((x.low, -x.pvalue) if x.valid else (x.n, 0))

    return sorted(findings, key=badness, reverse=True)


def _findings(
    evaluation: Evaluation, values: dict[str, Tensor], names: Sequence[Name | None]
) -> list[Finding]:
    """One for each name, from statistics of shape (names, problems), averaged over the problems."""
    n = values["n"]
    usable = n >= 2
    if "units" in values:
        usable &= enough_units(values["units"], values["effective"])
    results = Results(evaluation.results.empty, values | {"n": n * usable}, combine=True).unmoved()
    points = [100 * results.mean(key).clamp(min=0).sqrt() for key in MULTISCALE_KEYS]
    columns = [holm(results.pvalue("log_p")[0]), *points, 100 * results.mean("bias")]
    sums = torch.stack([values[name] for name in Scores._fields], dim=2).where(usable[..., None], 0)
    found = []
    for name, count, numbers, problems in zip(
        names, n.amax(1).tolist(), torch.stack(columns, dim=1).tolist(), sums.tolist(), strict=True
    ):
        pvalue, size, low, high, bias = numbers
        valid, way = not math.isnan(pvalue), Direction()
        verdict: Verdict = "too little data"
        if pvalue < 1 - evaluation.level:
            verdict, way = "error", direction([Scores(*x) for x in problems])
            way = way._replace(too_high=way.too_high * (abs(bias) >= _MIN_BIAS_SHARE * size))
        elif valid and count >= _MIN_SAMPLES and high <= MAX_BOUND:
            verdict = "no error"
        found.append(
            Finding(name, verdict, int(count), valid, pvalue, size, low, min(high, 100), bias, way)
        )
    return found
