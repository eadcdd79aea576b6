"""Draw the diagrams that several models can share."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._inputs.ids import Name
from .._reports.evaluation import Evaluation
from .._reports.reliability import Table, reliability_rows
from .._state.chunks import at
from .._state.tally import Tally
from .._stats.binned_ece import Strategy
from .._stats.multiscale_ece import MULTISCALE_KEYS
from .._stats.null import normal_quantile
from .._summary.numbers import at_least, at_most
from .._summary.numbers import size as size_in_points
from ._panel import GREY, OURS, Axes, Figure, Legend, Panel, display_name
from ._panel import new_axes as new_axes

_GUIDE: dict[str, Any] = {"color": GREY, "linewidth": 1, "linestyle": "--"}
_MARGIN = 0.02  # A marker at 0 or 1 needs this share of the axes to be seen whole.
_STRIP = (0, 1, 1, 0.1)  # The histogram sits on top of the axes, with a tenth of their height.
_POINTS = 4000  # A curve is thinned to about so many points, more than a figure has pixels across.
_LEAST_COVERAGE = 0.01  # Among fewer answers, one mistake would stretch the axis of the risk.


def reliability(
    evaluation: Evaluation,
    strategy: Strategy,
    ax: Axes | None,
    label: str | None = None,
    names: Sequence[Name] | None = None,
    legend: Legend = "full",
) -> tuple[Figure, Axes]:
    rows, caption = reliability_rows(evaluation, strategy), _caption(evaluation, names)
    return bins(rows, evaluation.options.of_answers, evaluation.level, ax, label, legend, caption)


def bins(
    rows: Table,
    of_answers: bool,
    level: float,
    ax: Axes | None,
    label: str | None,
    legend: Legend = "label",
    caption: tuple[str, float, str] = ("", 0, ""),
) -> tuple[Figure, Axes]:
    """Draw one model's `reliability_rows`, beside any that the axes already have."""
    panel, (which, n, figures) = Panel(ax, label, legend), caption
    x_name, y_name = (
        ("Confidence", "Accuracy") if of_answers else ("Prediction", "Share of positives")
    )
    y_names = f"{y_name}, with {100 * level:g}% intervals", y_name
    panel.describe("Reliability", which, (x_name, x_name), y_names)
    if not rows:
        return panel.too_few(n)
    ax, column = panel.ax, {key: np.array([row[key] for row in rows]) for key in rows[0]}
    x, lows, highs = column["predicted"], column["bin_low"], column["bin_high"]
    # The outer bins reach 0 and 1 even if all the predictions are near one end. The axes do not.
    width = np.median(highs - lows)
    left, right = max(lows[0], x[0] - width), min(highs[-1], x[-1] + width)
    if panel.is_first:
        ax.axline((left, left), slope=1, **_GUIDE)
        ax.margins(_MARGIN)
    ax.update_datalim([(left, left), (right, right)])
    limits, ends = ax.dataLim.frozen(), (column["observed_low"], column["observed_high"])
    ax.vlines(x, *ends, color=panel.colour, alpha=0.45, linewidth=panel.marker_size / 2)
    ax.dataLim.set(limits)  # A nearly empty bin's long interval must not stretch the axes.
    edges = np.unique([lows, highs])
    counts = np.zeros(len(edges))
    counts[np.searchsorted(edges, lows)] = column["n"]
    _histogram(panel, counts[:-1], edges.clip(left, right))
    return panel.add_model(x, column["observed"], figures, linewidth=0.6)


def _histogram(panel: Panel, counts: np.ndarray, edges: np.ndarray) -> None:
    """Draw the counts on a log scale, since a confident network has nearly all in one bin."""
    ax, size = panel.ax, "xx-small" if panel.is_small else "small"
    strip: Any = next((x for x in ax.child_axes if x.get_gid() == OURS), None)
    if strip is None:
        strip = ax.inset_axes(_STRIP, sharex=ax, xmargin=_MARGIN, yscale="log", gid=OURS)
        strip.annotate("Samples (log scale)", (0.5, 0.12), xycoords=strip, size=size, ha="center")
    colours = {"facecolor": f"{panel.colour}20", "edgecolor": panel.colour, "linewidth": 0.6}
    strip.stairs(counts.clip(0.5), edges, baseline=0.5, fill=True, **colours)
    most = max(strip.dataLim.y1, 1)
    strip.set_ylim(0.5, 3 * most)
    strip.set_yticks([most], [f"{most:,.0f}"])
    strip.tick_params(which="both", bottom=False, labelbottom=False, labelsize=size)
    strip.tick_params(which="minor", left=False, labelleft=False)


def cumulative(
    evaluation: Evaluation,
    ax: Axes | None,
    label: str | None = None,
    names: Sequence[Name] | None = None,
    legend: Legend = "full",
) -> tuple[Figure, Axes]:
    """Draw the running sum. Its bands take it for a Brownian motion in the time Σ z(1 - z)."""
    panel, (which, n, figures) = Panel(ax, label, legend), _caption(evaluation, names)
    z_name = "confidence" if evaluation.options.of_answers else "prediction"
    x_names = f"Share of samples, by rising {z_name}", "Share of samples"
    y_names = f"Running sum of (outcome − {z_name}) / n", "Running sum / n"
    panel.describe("Cumulative residuals", which, x_names, y_names)
    if n < 2:
        return panel.too_few(n)
    assert evaluation.problem is not None and isinstance(evaluation.problem.source, Tally)
    count, residual, variance, z = _running_sums(evaluation.problem.source).cpu().numpy()
    ax, level, share, deviation = panel.ax, evaluation.level, count / n, np.sqrt(variance) / n
    pointwise = normal_quantile(level) * deviation
    # By reflection, P(max |W| > c) is at most four times the normal tail at c, and close to it.
    overall = -NormalDist().inv_cdf((1 - level) / 4) * deviation[-1]
    band: dict[str, Any] = {"color": GREY if label is None else panel.colour, "linewidth": 0}
    meaning = f"Where {100 * level:g}% of calibrated curves stay\n(darker: at one chosen point)"
    meaning = f"{100 * level:g}% band if calibrated" if panel.is_small else meaning
    explained = meaning if panel.is_first and legend == "full" else None
    ax.fill_between([0, 1], -overall, overall, alpha=0.12, label=explained, **band)
    ax.fill_between(share, -pointwise, pointwise, alpha=0.2, **band)
    for axis in list(ax.child_axes):  # A top axis would fit only the first model's predictions.
        axis.remove()
    if panel.is_first:
        ax.axhline(0, **_GUIDE)
        ax.margins(x=0)
    if panel.is_first and not panel.is_small:
        ticks, top = np.linspace(0, 1, 6), ax.secondary_xaxis("top")
        values = z[np.searchsorted(share, ticks).clip(1, len(z) - 1)]
        texts = [f"1 − {1 - x:.0e}" if 0.9995 < x < 1 else f"{x:.3g}" for x in values]
        top.set_xticks(ticks, texts, fontsize="small")
        top.set_xlabel(z_name.title(), fontsize="small")
    marked = len(z) // 10 if len(z) > 50 else 1
    return panel.add_model(share, residual / n, figures, legend != "full", markevery=marked)


def _running_sums(row: Tally) -> Tensor:
    """Return the running count, Σ r and Σ z(1 - z), and z itself, at some ties and from 0."""
    step = max(row.value.shape[1] // _POINTS, 1)
    running, points = row.n.new_zeros(3, 1), []
    for window in row.windows():
        parts = torch.cat([at(window.count), at(window.residual_sum), at(window.variance_sum)])
        running = parts.cumsum(1) + running[:, -1:]
        points.append(torch.cat([running, at(window.value)]).flip(1)[:, ::step].flip(1))
    return pad(torch.cat(points, 1), (1, 0))


def risk_coverage(
    report: dict[str, Tensor], curve: Tensor, max_risk: float, panel: Panel
) -> tuple[Figure, Axes]:
    x_names = "Coverage: share answered, the most confident first", "Coverage"
    y_names = "Risk: share of the answers that is wrong", "Risk"
    panel.describe("Risk and coverage", "", x_names, y_names)
    n, coverage, auroc = (float(report[key]) for key in ("n", "coverage", "auroc"))
    if n < 2:
        return panel.too_few(n)
    panel.ax.axhline(max_risk, **_GUIDE)
    panel.ax.update_datalim([(0, 0)])
    panel.ax.margins(_MARGIN)
    (answered, wrong), at_threshold = curve.cpu().numpy(), round(coverage * n)
    wanted = np.append(np.linspace(_LEAST_COVERAGE * n, n, _POINTS), at_threshold or n)
    ties = np.unique(np.searchsorted(answered, wanted))
    answered, wrong = answered[ties], wrong[ties]
    figures = f"answers {coverage:.1%} at a risk up to {100 * max_risk:g}%"
    figures += f"\nAUROC {auroc:.3f}, n = {n:,.0f}"
    marked, size = np.flatnonzero(answered == at_threshold).tolist(), 2 * panel.marker_size
    return panel.add_model(answered / n, wrong / answered, figures, markevery=marked, ms=size)


def _caption(evaluation: Evaluation, class_names: Sequence[Name] | None) -> tuple[str, float, str]:
    """Return the class for the title, the number of samples, and the figures for a full legend.

    The p-value tests for an error of any kind. It is not rankECE's own, which can be far larger, so
    rankECE is not shown beside it.
    """
    assert evaluation.problem is not None
    (row, _, is_worst), options, which = evaluation.problem, evaluation.options, ""
    if options.per_class:
        kind = "label" if options.task == "multilabel" else "class"
        which = f"{kind} {display_name(class_names[row]) if class_names else row}"
        if is_worst and options.num_problems > 1:
            which += f" (smallest p of {options.num_problems:,})"
    own = [evaluation.results.values[key][row] for key in ("n", "log_p", *MULTISCALE_KEYS)]
    n, log_p, *errors = torch.stack(own).tolist()
    value, low, high = (100 * math.sqrt(max(x, 0)) for x in errors)
    size = "too few units for a size"
    if low == 0 and not math.isnan(high):
        size = f"up to {at_most(min(high, 100))} points off"
    elif not math.isnan(value + low + high):
        size = f"{size_in_points(value)} points off ({at_least(low)} to {at_most(min(high, 100))})"
    log10 = log_p / math.log(10)
    pvalue = f"1e{log10:.0f}" if log10 <= -300 else f"{10**log10:.2g}"
    return which, n, f"{size}\np = {pvalue}, n = {n:,.0f}"
