"""The figures of predictions before and after a fit, as the reports would give them."""

import warnings
from collections.abc import Callable
from functools import partial
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor

from .._inputs.options import Options
from .._reports.calibration_report import ReportMeasure
from .._reports.reliability import Table, reliability_rows
from .._reports.robust_report import RobustMeasure
from .._warnings import CalibrationWarning
from .choice import Choice
from .methods import FitRows, Logits, Map, weight_shares

# An `EachRow` gives a value for each row of a problem, from a function of some rows and their map.
EachRow = Callable[[Callable[[FitRows, Map], Tensor]], Tensor]


class Measured(NamedTuple):
    """The figures and the reliability diagram of a binary problem, such as one class or label."""

    figures: dict[str, float]
    bins: Table


def before_and_after(
    options: Options, problem: FitRows, unit: Tensor | None, choice: Choice
) -> tuple[list[Measured], list[Measured]]:
    """Measure the given and the held-out predictions. Independent, equal rows have no `unit`."""
    identity, share = Map.identity(problem.classes), weight_shares(problem)
    before = _measured(options, problem, unit, lambda value: value(problem, identity))
    if isinstance(problem, Logits) and problem.certain_and_wrong:
        finite = float(share @ problem.losses(identity._replace(floor=problem.floor)))
        before = [Measured(x.figures | {"log_loss": finite}, x.bins) for x in before]
    if choice.method == "none":
        return before, before
    after = _measured(options, problem, unit, partial(choice.held_out, problem))
    if options.task != "multiclass":
        # Pooling the folds cancels the fit's own noise, whose variance the jackknife gives.
        p = torch.stack([_probabilities(problem, fitted)[:, 1] for _, fitted in choice.folds])
        noise = (len(p) - 1) * float(share @ (p - p.mean(0)).square().mean(0))
        after[0].figures["multiscale_ece"] += noise
    return before, after


def averaged(problems: list[Measured]) -> dict[str, float]:
    """Average the figures that all the classes or labels have."""
    keys = [key for key in problems[0].figures if all(key in x.figures for x in problems)]
    return {key: fmean(x.figures[key] for x in problems) for key in keys}


def worst_bins(
    before: list[Measured], after: list[Measured], classes: list[int] | None
) -> dict[str, Table]:
    """Return both diagrams of the problem that was furthest off. `classes` numbers the problems."""
    k = max(range(len(before)), key=lambda k: before[k].figures["ece"])
    which = {} if classes is None else {"class": str(classes[k])}
    return {
        "before": [which | x for x in before[k].bins],
        "after": [which | x for x in after[k].bins],
    }


def new_range(problem: FitRows, fitted: Map) -> list[float]:
    """Return the lowest and the highest new prediction of a binary problem."""
    return [float(x) for x in _probabilities(problem, fitted)[:, 1].aminmax()]


def _measured(
    options: Options, problem: FitRows, unit: Tensor | None, each_row: EachRow
) -> list[Measured]:
    share = weight_shares(problem)
    if options.is_confidence and isinstance(problem, Logits):
        right = problem.label == 1
    else:
        right = each_row(lambda rows, fitted: rows.right(fitted))
    if options.top_class or not isinstance(problem, Logits):
        pairs = [(each_row(lambda rows, fitted: rows.confidence(fitted)), right)]
    else:
        probabilities = each_row(_probabilities)
        classes = range(problem.classes) if options.task == "multiclass" else [1]
        pairs = [(probabilities[:, k], problem.label == k) for k in classes]
    loss = {"log_loss": float(share @ each_row(lambda rows, fitted: rows.losses(fitted)))}
    accuracy = {"accuracy": float(share @ right.double())}
    errors = (_errors(p.cpu(), y.cpu(), unit, share) for p, y in pairs)
    return [Measured(loss | x.figures | accuracy, x.bins) for x in errors]


def _probabilities(rows: FitRows, fitted: Map) -> Tensor:
    assert isinstance(rows, Logits)
    return rows.each_row(fitted, lambda logits, _: logits.to(torch.float64).softmax(1))


def _errors(p: Tensor, y: Tensor, unit: Tensor | None, weight: Tensor) -> Measured:
    keys = ["multiscale_ece", "ece", *(["rank_ece"] if unit is None else [])]
    measure = (ReportMeasure if unit is None else RobustMeasure)(keys=keys)
    units = {} if unit is None else {"cluster": unit.cpu(), "sample_weight": weight.cpu()}
    with warnings.catch_warnings():  # The reports' warnings are of p-values and intervals.
        warnings.simplefilter("ignore", CalibrationWarning)
        evaluation = measure.evaluate(measure.samples(Options(), p, y, **units), drawn=True)
    found = evaluation.values()
    return Measured({key: float(found[key]) for key in keys}, reliability_rows(evaluation))
