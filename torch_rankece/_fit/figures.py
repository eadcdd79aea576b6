"""The figures of predictions before and after a fit, as the reports would give them."""

import warnings
from collections.abc import Callable
from functools import partial
from statistics import fmean

import torch
from torch import Tensor

from .._inputs.options import Options
from .._reports.calibration_report import ReportMeasure
from .._reports.robust_report import RobustMeasure
from .._warnings import CalibrationWarning
from .choice import Choice
from .methods import FitRows, Logits, Map, weight_shares

# An `EachRow` gives a value for each row of a problem, from a function of some rows and their map.
EachRow = Callable[[Callable[[FitRows, Map], Tensor]], Tensor]


def before_and_after(
    options: Options, problem: FitRows, unit: Tensor | None, choice: Choice
) -> tuple[dict[str, float], dict[str, float]]:
    """Measure the given and the held-out predictions. Independent, equal rows have no `unit`."""
    identity, share = Map.identity(problem.classes), weight_shares(problem)
    before = _figures(options, problem, unit, lambda value: value(problem, identity))
    if isinstance(problem, Logits) and problem.certain_and_wrong:
        before["log_loss"] = float(share @ problem.losses(identity._replace(floor=problem.floor)))
    if choice.method == "none":
        return before, before
    after = _figures(options, problem, unit, partial(choice.held_out, problem))
    if options.task != "multiclass":
        # Pooling the folds cancels the fit's own noise, whose variance the jackknife gives.
        p = torch.stack([_probabilities(problem, fitted)[:, 1] for _, fitted in choice.folds])
        after["multiscale_ece"] += (len(p) - 1) * float(share @ (p - p.mean(0)).square().mean(0))
    return before, after


def new_range(problem: FitRows, fitted: Map) -> list[float]:
    """Return the lowest and the highest new prediction of a binary problem."""
    return [float(x) for x in _probabilities(problem, fitted)[:, 1].aminmax()]


def _figures(
    options: Options, problem: FitRows, unit: Tensor | None, each_row: EachRow
) -> dict[str, float]:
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
    return {
        "log_loss": float(share @ each_row(lambda rows, fitted: rows.losses(fitted))),
        **averaged([_errors(p, y, unit, share) for p, y in pairs]),
        "accuracy": float(share @ right.double()),
    }


def averaged(values: list[dict[str, float]]) -> dict[str, float]:
    return {key: fmean(x[key] for x in values) for key in values[0]}


def _probabilities(rows: FitRows, fitted: Map) -> Tensor:
    assert isinstance(rows, Logits)
    return rows.each_row(fitted, lambda logits, _: logits.to(torch.float64).softmax(1))


def _errors(p: Tensor, y: Tensor, unit: Tensor | None, weight: Tensor) -> dict[str, float]:
    keys = ["multiscale_ece", "ece", *(["rank_ece"] if unit is None else [])]
    measure = (ReportMeasure if unit is None else RobustMeasure)(keys=keys)
    units = {} if unit is None else {"cluster": unit, "sample_weight": weight}
    with warnings.catch_warnings():  # The reports' warnings are of p-values and intervals.
        warnings.simplefilter("ignore", CalibrationWarning)
        found = measure.value(measure.samples(Options(), p, y, **units))
    return {key: float(found[key]) for key in keys}
