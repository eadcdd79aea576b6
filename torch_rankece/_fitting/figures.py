"""The figures that describe predictions before and after a calibration."""

import warnings
from collections.abc import Callable
from statistics import fmean

import torch
from torch import Tensor

from .._inputs.options.shared import Options
from .._measures.calibration_report import ReportMeasure
from .._measures.robust_report import RobustMeasure
from .._warnings import CalibrationWarning
from .methods import Map
from .problems import Logits, Problem, weight_shares

# This gives a value for each row of a problem, from a function of some rows and their map.
EachRow = Callable[[Callable[[Problem, Map], Tensor]], Tensor]


def figures(
    options: Options, problem: Problem, unit: Tensor | None, each_row: EachRow
) -> dict[str, float]:
    """Measure the rows as the reports would. `unit` is None for independent, unweighted rows."""
    share = weight_shares(problem)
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


def _probabilities(rows: Problem, fitted: Map) -> Tensor:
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
