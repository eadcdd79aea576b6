"""Draw the diagrams. The other modules get matplotlib through this one."""

import re
from collections.abc import Sequence
from typing import Any, Literal, cast

import numpy as np
import torch

from .._inputs.ids import Name
from .._reports.evaluation import Evaluation
from .._reports.reliability import Rows, reliability_rows
from .._state.tally import Tally
from .._stats.binned_ece import Strategy
from . import _layout as layout
from . import _prepare as prepare
from ._prepare import Caption

try:
    from matplotlib.axes import Axes as Axes
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure as Figure
except ImportError as error:
    raise ModuleNotFoundError(
        "Plots need matplotlib: pip install matplotlib, or install torch_rankece's 'plot' extra."
    ) from error

Legend = Literal["full", "label", False]
_COLOURS, _GREY = ("#1f5fa8", "#d9730d", "#2e8b57", "#8e44ad", "#c2452d", "#222222"), "#8a8f98"
_MARKERS = "os^DvP"  # Shapes tell the models apart in a grey print.
_MODEL = "torch_rankece"  # The id of a model's artists, by which the next call finds them.
_MARGIN = 0.02  # A marker at 0 or 1 needs this share of the axes to be seen whole.
_STRIP = (0, 1, 1, 0.1)  # The histogram sits on top of the axes, with a tenth of their height.


def new_axes(pyplot: bool = True, size: tuple[float, float] = (5.6, 5.2)) -> Axes:
    """Return axes on a new figure. Without pyplot it needs no display, and is not kept alive."""
    if not pyplot:
        return Figure(figsize=size, layout="constrained").add_subplot()
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout="constrained").add_subplot()


def reliability(
    evaluation: Evaluation,
    strategy: Strategy,
    ax: Axes | None,
    label: str | None = None,
    names: Sequence[Name] | None = None,
    legend: Legend = "full",
) -> tuple[Figure, Axes]:
    rows, caption = reliability_rows(evaluation, strategy), Caption.of(evaluation, names)
    of_answers = evaluation.options.of_answers
    return bins(rows, of_answers, evaluation.level, ax, label, legend, caption)


def bins(
    rows: Rows,
    of_answers: bool,
    level: float,
    ax: Axes | None,
    label: str | None,
    legend: Legend = "label",
    caption: Caption | None = None,
) -> tuple[Figure, Axes]:
    """Draw one model's `reliability_rows`, beside any that the axes already have."""
    ax, style = _start("Reliability", ax, label, legend, caption)
    x_name, y_name = _axis_names(of_answers)
    layout.set_labels(ax, (x_name, x_name), (f"{y_name}, with {100 * level:g}% intervals", y_name))
    if not rows:
        return cast(Figure, ax.figure), ax
    column = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    x, lows, highs = column["predicted"], column["bin_low"], column["bin_high"]
    # The outer bins reach 0 and 1 even if all the predictions are near one end. The axes do not.
    width = np.median(highs - lows)
    left, right = max(lows[0], x[0] - width), min(highs[-1], x[-1] + width)
    if not _model_lines(ax):
        ax.axline((left, left), slope=1, linestyle="--", color=_GREY, linewidth=1)
        ax.margins(_MARGIN)
    ax.update_datalim([(left, left), (right, right)])
    # A nearly empty bin's long interval must not stretch the axes.
    ends = np.stack([x, column["observed_low"], x, column["observed_high"]], 1).reshape(-1, 2, 2)
    bars = LineCollection(list(ends), color=style["color"], alpha=0.45, lw=style["markersize"] / 2)
    ax.add_collection(bars, autolim=False)
    ax.plot(x, column["observed"], linewidth=0.6, **style)
    edges = np.unique([lows, highs])
    counts = np.zeros(len(edges))
    counts[np.searchsorted(edges, lows)] = column["n"]
    _histogram(ax, counts[:-1], edges.clip(left, right), style["color"])
    return _finish(ax, legend)


def cumulative(
    evaluation: Evaluation,
    ax: Axes | None,
    label: str | None = None,
    names: Sequence[Name] | None = None,
    legend: Legend = "full",
) -> tuple[Figure, Axes]:
    row = evaluation.problem and evaluation.problem.source
    assert isinstance(row, Tally)
    caption, x_name = Caption.of(evaluation, names), _axis_names(evaluation.options.of_answers)[0]
    ax, style = _start("Cumulative residuals", ax, label, legend, caption)
    layout.set_labels(
        ax,
        (f"Share of samples, by rising {x_name.lower()}", "Share of samples"),
        (f"Running sum of (outcome − {x_name.lower()}) / n", "Running sum / n"),
    )
    if caption.n < 2:
        return cast(Figure, ax.figure), ax
    is_first, small, level = not _model_lines(ax), layout.is_small(ax), evaluation.level
    if is_first:
        ax.axhline(0, color=_GREY, linewidth=1, linestyle="--")
        ax.margins(x=0)
    share, z, residual, pointwise, overall = _arrays(prepare.cumulative(row, level))
    band: dict[str, Any] = {"color": _GREY if label is None else style["color"], "linewidth": 0}
    meaning = f"Where {100 * level:g}% of calibrated curves stay\n(darker: at one chosen point)"
    meaning = f"{100 * level:g}% band if calibrated" if small else meaning
    explained = meaning if is_first and legend == "full" else None
    ax.fill_between([0, 1], -overall, overall, alpha=0.12, label=explained, **band)
    ax.fill_between(share, -pointwise, pointwise, alpha=0.2, **band)
    ax.plot(share, residual, markevery=len(z) // 10 if len(z) > 50 else 1, **style)
    for axis in list(ax.child_axes):  # A top axis would fit only the first model's predictions.
        axis.remove()
    if is_first and not small:
        ticks = np.linspace(0, 1, 6)
        values = z[np.searchsorted(share, ticks).clip(1, len(z) - 1)]
        top = ax.secondary_xaxis("top")
        top.set_xticks(ticks, [_probability(value) for value in values], fontsize="small")
        top.set_xlabel(x_name, fontsize="small")
    figure, ax = _finish(ax, legend, "upper left" if legend == "full" else "best")
    if legend == "full":  # Curves leave no corner free that is large enough for it.
        layout.make_room_for_legend(ax, max(x.get_ydata().max() for x in _model_lines(ax)))
    return figure, ax


def risk_coverage(
    report: dict[str, torch.Tensor],
    curve: torch.Tensor,
    max_risk: float,
    ax: Axes | None,
    label: str | None,
    legend: Legend,
) -> tuple[Figure, Axes]:
    x = {key: float(value) for key, value in report.items()}
    promise = f"answers {x['coverage']:.1%} at a risk up to {100 * max_risk:g}%"
    caption = Caption("", int(x["n"]), f"{promise}\nAUROC {x['auroc']:.3f}, n = {x['n']:,.0f}")
    ax, style = _start("Risk and coverage", ax, label, legend, caption)
    layout.set_labels(
        ax,
        ("Coverage: share answered, the most confident first", "Coverage"),
        ("Risk: share of the answers that is wrong", "Risk"),
    )
    if caption.n < 2:
        return cast(Figure, ax.figure), ax
    ax.axhline(max_risk, color=_GREY, linewidth=1, linestyle="--")
    ax.update_datalim([(0, 0)])
    ax.margins(_MARGIN)
    coverage, risk, marked = prepare.risk_coverage(curve, x["coverage"])
    ax.plot(coverage, risk, markevery=marked, **style | {"markersize": 2 * style["markersize"]})
    return _finish(ax, legend)


def _start(
    title: str, ax: Axes | None, label: Any, legend: Any, caption: Caption | None
) -> tuple[Axes, dict[str, Any]]:
    """Title the axes, making them if needed, and return them with the next model's line style."""
    if not isinstance(label, str | None):
        raise ValueError(f"label must be a string or None; got {label!r:.200}.")
    if legend is not False and legend not in ("full", "label"):
        raise ValueError(f"legend must be 'full', 'label' or False; got {legend!r:.200}.")
    ax = ax or new_axes()
    layout.set_title(ax, title, caption.name if caption else "")
    entry = [] if label is None else [layout.display_name(label)]
    if caption and caption.n < 2:
        message = f"Calibration needs at least two samples; got {caption.n}."
        ax.text(0.5, 0.5, message, transform=ax.transAxes, ha="center", fontsize="small")
    elif caption and legend == "full":
        entry.append(caption.figures)
    turn, small = len(_model_lines(ax)) % len(_COLOURS), layout.is_small(ax)
    style = {"color": _COLOURS[turn], "marker": _MARKERS[turn], "markersize": 2.5 if small else 4}
    return ax, style | {"label": (":\n" if small else ": ").join(entry), "gid": _MODEL}


def _finish(ax: Axes, legend: Legend, where: str = "best") -> tuple[Figure, Axes]:
    """List the named models in the legend, and then anything else that has a label."""
    models = _model_lines(ax)
    others = [x for x in ax.get_legend_handles_labels()[0] if x not in models]
    # matplotlib names a line that has no label "_child" and a number.
    handles = [x for x in models if not re.fullmatch(r"_child\d+", x.get_label())] + others
    if legend and handles:
        layout.add_legend(ax, handles, where)
    return cast(Figure, ax.figure), ax


def _model_lines(ax: Axes) -> list[Any]:
    return [line for line in ax.lines if line.get_gid() == _MODEL]


def _histogram(ax: Axes, counts: np.ndarray, edges: np.ndarray, colour: str) -> None:
    """Draw the counts on a log scale, since a confident network has nearly all in one bin."""
    strip: Any = next((x for x in ax.child_axes if x.get_gid() == _MODEL), None)
    size = "xx-small" if layout.is_small(ax) else "small"
    if strip is None:
        strip = ax.inset_axes(_STRIP, sharex=ax, xmargin=_MARGIN, yscale="log", gid=_MODEL)
        strip.text(
            0.5, 0.12, "Samples (log scale)", size=size, ha="center", transform=strip.transAxes
        )
    colours = {"facecolor": f"{colour}20", "edgecolor": colour, "linewidth": 0.6}
    strip.stairs(counts.clip(0.5), edges, baseline=0.5, fill=True, **colours)
    most = max(strip.dataLim.y1, 1)
    strip.set_ylim(0.5, 3 * most)
    strip.set_yticks([most], [f"{most:,.0f}"])
    strip.tick_params(which="both", bottom=False, labelbottom=False, labelsize=size)
    strip.tick_params(which="minor", left=False, labelleft=False)


def _axis_names(of_answers: bool) -> tuple[str, str]:
    return ("Confidence", "Accuracy") if of_answers else ("Prediction", "Share of positives")


def _arrays(tensors: tuple[torch.Tensor, ...]) -> list[Any]:
    return [x.cpu().numpy() for x in tensors]


def _probability(z: float) -> str:
    return f"1 − {1 - z:.0e}" if 0.9995 < z < 1 else f"{z:.3g}"
