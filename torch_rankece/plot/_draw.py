"""Draw the diagrams. The other modules get matplotlib through this one."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import torch

from .._inputs.ids import Name
from .._inputs.options import Options
from .._reports.evaluation import Evaluation
from .._state.buckets import BucketSums
from .._state.tally import Tally
from .._stats.binned_ece import BinnedMeasure, Strategy
from . import _layout as layout
from . import _prepare as prepare
from ._prepare import Caption

try:
    from matplotlib.axes import Axes as Axes
    from matplotlib.figure import Figure as Figure
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ModuleNotFoundError(
        "Plots need matplotlib: pip install matplotlib, or install torch_rankece's 'plot' extra."
    ) from error

_COLOURS, _GREY = ("#1f5fa8", "#d9730d", "#2e8b57", "#8e44ad", "#c2452d", "#222222"), "#8a8f98"
_MODEL = "torch_rankece"  # This id marks a model's artists, so that the next call finds them.
_BARS, _STRIP = 50, 0.18  # The histogram has so many bars, and this share of the axes' height.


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
) -> tuple[Figure, Axes]:
    assert evaluation.problem is not None
    BinnedMeasure(evaluation.rule, strategy)  # This refuses bins that contradict the strategy.
    caption, source = Caption.of(evaluation, names), evaluation.problem.source
    rule, level, (x_name, y_name) = (
        evaluation.rule,
        evaluation.level,
        _axis_names(evaluation.options),
    )
    ax, colour = _start(caption, "Reliability", ax, label)
    small = layout.is_small(ax)
    layout.set_labels(ax, (x_name, x_name), (f"{y_name}, with {100 * level:g}% intervals", y_name))
    if not _model_lines(ax):
        ax.plot([0, 1], [0, 1], "--", color=_GREY, linewidth=1)
    if caption.n < 2:
        return cast(Figure, ax.figure), ax
    span = prepare.span(source)
    if span != (0, 1) and isinstance(rule, int) and strategy == "uniform":
        rule = prepare.edges_over(*span, rule)
    x, y, low, high = _arrays(prepare.reliability(source, rule, strategy, level))
    ax.vlines(x, low, high, color=colour, alpha=0.45, linewidth=1 if small else 2)
    entry = caption.text(label, small)
    ax.plot(x, y, "o", color=colour, markersize=2.5 if small else 4, label=entry, gid=_MODEL)
    strip = _histogram(ax, source, span, colour)

    # The axes fit every model on them. The histogram lies below the data, and the legend above.
    xs, ys = (np.concatenate([line.get_data()[i] for line in _model_lines(ax)]) for i in (0, 1))
    left, right = min(strip.dataLim.x0, xs.min()), max(strip.dataLim.x1, xs.max())
    bottom, top = min(left, ys.min()), max(right, ys.max())
    for axes in ax, strip:
        axes.set_xlim(left - (right - left) / 50, right + (right - left) / 50)
    ticks = MaxNLocator(2 if small else 5).tick_values(bottom, top)
    ax.set_yticks([t for t in ticks if bottom <= t <= top])
    layout.add_legend(ax, _handles(ax), bottom, top, below=_STRIP)
    return cast(Figure, ax.figure), ax


def cumulative(
    evaluation: Evaluation,
    ax: Axes | None,
    label: str | None = None,
    names: Sequence[Name] | None = None,
) -> tuple[Figure, Axes]:
    row = evaluation.problem and evaluation.problem.source
    assert isinstance(row, Tally)
    caption, x_name = Caption.of(evaluation, names), _axis_names(evaluation.options)[0]
    ax, colour = _start(caption, "Cumulative residuals", ax, label)
    small = layout.is_small(ax)
    layout.set_labels(
        ax,
        (f"Share of samples, by rising {x_name.lower()}", "Share of samples"),
        ("Running sum of (outcome − prediction) / n", "Running sum / n"),
    )
    ax.set_xlim(0, 1)
    is_first, level = not _model_lines(ax), evaluation.level
    if is_first:
        ax.axhline(0, color=_GREY, linewidth=1, linestyle="--")
    if caption.n < 2:
        return cast(Figure, ax.figure), ax
    share, z, residual, pointwise, overall = _arrays(prepare.cumulative(row, level))
    band: dict[str, Any] = {"color": _GREY if label is None else colour, "linewidth": 0}
    meaning = f"Where {100 * level:g}% of calibrated curves stay\n(darker: at one chosen point)"
    meaning = f"{100 * level:g}% band if calibrated" if small else meaning
    ax.fill_between(
        [0, 1], -overall, overall, alpha=0.12, label=meaning if is_first else None, **band
    )
    ax.fill_between(share, -pointwise, pointwise, alpha=0.2, **band)
    marker = "o" if len(z) <= 50 else ""
    ax.plot(
        share,
        residual,
        marker=marker,
        markersize=3,
        color=colour,
        label=caption.text(label, small),
        gid=_MODEL,
    )
    layout.add_legend(ax, _handles(ax), ax.dataLim.y0, ax.dataLim.y1, below=0.02)
    for axis in list(ax.child_axes):  # A top axis would fit only the first model's predictions.
        axis.remove()
    if is_first and not small:
        ticks = np.linspace(0, 1, 6)
        values = z[np.searchsorted(share, ticks).clip(1, len(z) - 1)]
        top = ax.secondary_xaxis("top")
        top.set_xticks(ticks, [_probability(value) for value in values], fontsize="small")
        top.set_xlabel(x_name, fontsize="small")
    return cast(Figure, ax.figure), ax


def _start(caption: Caption, title: str, ax: Axes | None, label: Any) -> tuple[Axes, str]:
    """Title the axes, making them if needed, and return them with the next model's colour."""
    if not isinstance(label, str | None):
        raise ValueError(f"label must be a string or None; got {label!r:.200}.")
    ax = ax or new_axes()
    layout.set_title(ax, title, caption.name)
    if caption.n < 2:
        message = f"Calibration needs at least two samples; got {caption.n}."
        ax.text(0.5, 0.5, message, transform=ax.transAxes, ha="center", fontsize="small")
    return ax, _COLOURS[len(_model_lines(ax)) % len(_COLOURS)]


def _model_lines(ax: Axes) -> list[Any]:
    return [line for line in ax.lines if line.get_gid() == _MODEL]


def _handles(ax: Axes) -> list[Any]:
    """Return what the legend lists: the models, and then anything else that has a label."""
    others = [x for x in ax.get_legend_handles_labels()[0] if x not in _model_lines(ax)]
    return [*_model_lines(ax), *others]


def _histogram(
    ax: Axes, source: Tally | BucketSums, span: tuple[float, float], colour: str
) -> Axes:
    """Draw the counts on a log scale, since a confident network has nearly all in one bar."""
    counts = prepare.histogram(source, prepare.edges_over(*span, _BARS)).cpu().numpy()
    strip: Any = next((x for x in ax.child_axes if x.get_gid() == _MODEL), None)
    if strip is None:
        strip = ax.inset_axes((0, 0, 1, 0.85 * _STRIP), xticks=[], yscale="log", gid=_MODEL)
        strip.yaxis.tick_right()
        strip.yaxis.set_label_position("right")
    edges = np.linspace(*span, _BARS + 1)
    strip.stairs(counts.clip(0.5), edges, baseline=0.5, fill=True, color=colour, alpha=0.35)
    most = strip.dataLim.y1
    strip.set_ylim(0.5, 2 * most)
    if layout.is_small(ax):
        strip.set_yticks([])
    else:
        strip.set_yticks([1, most], ["1", f"{most:,.0f}"], fontsize="small")
        strip.set_ylabel("Samples\n(log scale)", fontsize="small")
    strip.minorticks_off()
    return cast(Axes, strip)


def _axis_names(options: Options) -> tuple[str, str]:
    return ("Confidence", "Accuracy") if options.top_class else ("Prediction", "Share of positives")


def _arrays(tensors: tuple[torch.Tensor, ...]) -> list[Any]:
    return [x.cpu().numpy() for x in tensors]


def _probability(z: float) -> str:
    return f"1 − {1 - z:.0e}" if 0.9995 < z < 1 else f"{z:.3g}"
