"""Draw the diagrams. The other modules get matplotlib through this one."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import torch

from .._inputs.options.names import Name
from .._inputs.options.shared import Options
from .._measures.binned_ece import BinnedMeasure
from .._measures.evaluation import Evaluation
from .._stats.estimates.binned_ece import Strategy
from .._tally.tally import Tally
from . import _prepare as prepare
from ._caption import Caption

try:
    from matplotlib.axes import Axes as Axes
    from matplotlib.figure import Figure as Figure
except ImportError as error:
    raise ModuleNotFoundError(
        "Plots need matplotlib: pip install matplotlib, or install torch_rankece's 'plot' extra."
    ) from error

_INK, _GREY = "#1f5fa8", "#8a8f98"


def new_axes(pyplot: bool = True, size: tuple[float, float] = (5.6, 5.2)) -> Axes:
    """Without pyplot the figure needs no display, and nothing keeps it alive."""
    if not pyplot:
        return Figure(figsize=size, layout="constrained").add_subplot()
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout="constrained").add_subplot()


def reliability(
    evaluation: Evaluation, strategy: Strategy, ax: Axes | None, names: Sequence[Name] | None = None
) -> tuple[Figure, Axes]:
    assert evaluation.problem is not None
    BinnedMeasure(evaluation.rule, strategy)  # checks the two together
    data, source = Caption.of(evaluation, names), evaluation.problem.source
    level, (x_name, y_name) = evaluation.level, _axis_names(evaluation.options)
    ax = _start(data, "Reliability", ax)
    ax.set(xlabel=x_name, ylabel=y_name, xlim=(-0.02, 1.02), ylim=(-0.25, 1.02))
    ax.set_yticks(np.linspace(0, 1, 6))
    ax.plot([0, 1], [0, 1], "--", color=_GREY, linewidth=1, label="Calibrated")
    if data.n > 1:
        x, y, low, high = _arrays(prepare.reliability(source, evaluation.rule, strategy, level))
        ax.vlines(x, low, high, color=_INK, alpha=0.45, linewidth=2)
        ax.plot(x, y, "o", color=_INK, markersize=4, label=f"Bins, {100 * level:g}% intervals")
        _histogram(prepare.histogram(source).cpu().numpy(), ax)
        # The figures go into the corner that the points leave free.
        crowded = ((x < 0.55) & (y > 0.7)).sum() > ((x > 0.45) & (y < 0.3)).sum()
        corners: Any = ("upper left", (0, 1)), ("lower right", (1, 0.2))
        corner, anchor = corners[int(crowded)]
        ax.legend(
            loc=corner,
            bbox_to_anchor=anchor,
            title=data.text(),
            title_fontsize="small",
            fontsize="small",
            alignment="left",
        )
    return cast(Figure, ax.figure), ax


def cumulative(
    evaluation: Evaluation, ax: Axes | None, names: Sequence[Name] | None = None
) -> tuple[Figure, Axes]:
    row = evaluation.problem and evaluation.problem.source
    assert isinstance(row, Tally)
    data, x_name = Caption.of(evaluation, names), _axis_names(evaluation.options)[0]
    ax = _start(data, "Cumulative residuals", ax)
    ax.set(xlabel=f"Share of samples, by rising {x_name.lower()}", xlim=(0, 1))
    ax.set_ylabel("Running sum of (outcome − prediction) / n")
    ax.axhline(0, color=_GREY, linewidth=1, linestyle="--")
    if data.n > 1:
        level = evaluation.level
        share, z, residual, pointwise, overall = _arrays(prepare.cumulative(row, level))
        band: dict[str, Any] = {"color": _GREY, "linewidth": 0}
        label = f"If calibrated, {100 * level:g}%: "
        ax.fill_between([0, 1], -overall, overall, alpha=0.15, label=label + "whole curve", **band)
        ax.fill_between(share, -pointwise, pointwise, alpha=0.3, label=label + "one point", **band)
        ax.plot(share, residual, color=_INK, marker="o" if len(z) <= 50 else "", markersize=3)
        ax.legend(fontsize="small")
        ticks = np.linspace(0, 1, 6)
        values = z[np.searchsorted(share, ticks).clip(1, len(z) - 1)]
        top = ax.secondary_xaxis("top")
        top.set_xticks(ticks, [_probability(value) for value in values], fontsize="small")
        top.set_xlabel(x_name, fontsize="small")
    return cast(Figure, ax.figure), ax


def _start(data: Caption, title: str, ax: Axes | None) -> Axes:
    ax = ax or new_axes()
    ax.set_title(title + data.name, parse_math=False, usetex=False)
    if data.n < 2:
        message = f"Calibration needs at least two samples; got {data.n}."
        ax.text(0.5, 0.5, message, transform=ax.transAxes, ha="center", fontsize="small")
    return ax


def _histogram(counts: np.ndarray, ax: Axes) -> None:
    """Counts on a log scale: a confident network has nearly all of them in one bar."""
    strip = ax.inset_axes((0, 0, 1, 0.17), xlim=ax.get_xlim(), xticks=[], yscale="log")
    edges = np.linspace(0, 1, len(counts) + 1)
    strip.stairs(counts.clip(0.5), edges, baseline=0.5, fill=True, color=_GREY, alpha=0.6)
    strip.set_ylim(0.5, 2 * counts.max())
    strip.set_yticks([1, counts.max()], ["1", f"{counts.max():,.0f}"], fontsize="small")
    strip.minorticks_off()
    strip.yaxis.tick_right()
    strip.yaxis.set_label_position("right")
    strip.set_ylabel("Samples\n(log scale)", fontsize="small")


def _axis_names(options: Options) -> tuple[str, str]:
    return ("Confidence", "Accuracy") if options.top_class else ("Prediction", "Share of positives")


def _arrays(tensors: tuple[torch.Tensor, ...]) -> list[Any]:
    return [x.cpu().numpy() for x in tensors]


def _probability(z: float) -> str:
    return f"1 − {1 - z:.0e}" if 0.9995 < z < 1 else f"{z:.3g}"
