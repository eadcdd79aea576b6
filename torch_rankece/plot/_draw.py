"""Draw the diagrams. This is the only module that needs matplotlib."""

import math
import warnings
from typing import Any, cast

import numpy as np
import torch

from .._state.samples import Samples
from .._stats.estimates.binned_ece import Strategy, bin_sums
from .._stats.tests.adaptive import AdaptiveTest
from ..functional._binned_ece import BinnedMeasure
from ..functional._calibration_report import ReportMeasure
from . import _prepare as prepare

try:
    from matplotlib.axes import Axes as Axes
    from matplotlib.figure import Figure as Figure
except ImportError as error:
    raise ModuleNotFoundError(
        "Plots need matplotlib: pip install matplotlib, or install torch_rankece's 'plot' extra."
    ) from error

_INK, _GREY = "#1f5fa8", "#8a8f98"
_HISTOGRAM_BINS = 50


def new_axes(pyplot: bool = True) -> Axes:
    """Without pyplot the figure needs no display, and nothing keeps it alive."""
    if not pyplot:
        return Figure(figsize=(5.6, 5.2), layout="constrained").add_subplot()
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(5.6, 5.2), layout="constrained").add_subplot()


class Diagrams:
    """The diagrams of one binary problem."""

    def __init__(self, samples: Samples, report: ReportMeasure, class_index: int | None) -> None:
        self._report, options = report, samples.options
        index, self._row = prepare.choose_row(samples, class_index)
        top = options.task == "multiclass" and not options.per_class
        self._x, self._y = (
            ("Confidence", "Accuracy") if top else ("Prediction", "Share of positives")
        )
        self._subject = ""
        if options.per_class:
            self._subject = f", {'label' if options.task == 'multilabel' else 'class'} {index}"
            if class_index is None and options.rows > 1:
                self._subject += f" (smallest p of {options.rows:,})"

    def reliability(self, strategy: Strategy, ax: Axes | None) -> tuple[Figure, Axes]:
        rule, level = BinnedMeasure(self._report.rule, strategy).rule, self._report.level
        ax = self._start("Reliability", ax)
        ax.set(xlabel=self._x, ylabel=self._y, xlim=(-0.02, 1.02), ylim=(-0.25, 1.02))
        ax.set_yticks(np.linspace(0, 1, 6))
        ax.plot([0, 1], [0, 1], "--", color=_GREY, linewidth=1, label="Calibrated")
        if self._row.max_n > 1:
            x, y, low, high = _arrays(prepare.reliability(self._row, rule, strategy, level))
            ax.vlines(x, low, high, color=_INK, alpha=0.45, linewidth=2)
            ax.plot(x, y, "o", color=_INK, markersize=4, label=f"Bins, {100 * level:g}% intervals")
            self._histogram(ax)
            # The figures go into the corner that the points leave free.
            crowded = ((x < 0.55) & (y > 0.7)).sum() > ((x > 0.45) & (y < 0.3)).sum()
            corners: Any = ("upper left", (0, 1)), ("lower right", (1, 0.2))
            corner, anchor = corners[int(crowded)]
            ax.legend(
                loc=corner,
                bbox_to_anchor=anchor,
                title=self._figures(),
                title_fontsize="small",
                fontsize="small",
                alignment="left",
            )
        return cast(Figure, ax.figure), ax

    def cumulative(self, ax: Axes | None) -> tuple[Figure, Axes]:
        ax = self._start("Cumulative residuals", ax)
        ax.set(xlabel=f"Share of samples, by rising {self._x.lower()}", xlim=(0, 1))
        ax.set_ylabel("Running sum of (outcome − prediction) / n")
        ax.axhline(0, color=_GREY, linewidth=1, linestyle="--")
        if self._row.max_n > 1:
            level = self._report.level
            share, z, residual, pointwise, overall = _arrays(prepare.cumulative(self._row, level))
            band: dict[str, Any] = {"color": _GREY, "linewidth": 0}
            label = f"If calibrated, {100 * level:g}%: "
            ax.fill_between(
                [0, 1], -overall, overall, alpha=0.15, label=label + "whole curve", **band
            )
            ax.fill_between(
                share, -pointwise, pointwise, alpha=0.3, label=label + "one point", **band
            )
            ax.plot(share, residual, color=_INK, marker="o" if len(z) <= 50 else "", markersize=3)
            ax.legend(fontsize="small")
            ticks = np.linspace(0, 1, 6)
            values = z[np.searchsorted(share, ticks).clip(1, len(z) - 1)]
            top = ax.secondary_xaxis("top")
            top.set_xticks(ticks, [_probability(value) for value in values], fontsize="small")
            top.set_xlabel(self._x, fontsize="small")
        return cast(Figure, ax.figure), ax

    def _start(self, title: str, ax: Axes | None) -> Axes:
        ax = ax or new_axes()
        ax.set_title(title + self._subject)
        if self._row.max_n < 2:
            message = f"Calibration needs at least two samples; got {self._row.max_n}."
            warnings.warn(message, stacklevel=4)
            ax.text(0.5, 0.5, message, transform=ax.transAxes, ha="center", fontsize="small")
        return ax

    def _histogram(self, ax: Axes) -> None:
        """Counts on a log scale: a confident network has nearly all of them in one bar."""
        counts = bin_sums(self._row, _HISTOGRAM_BINS)[0, 0].cpu().numpy()
        strip = ax.inset_axes((0, 0, 1, 0.17), xlim=ax.get_xlim(), xticks=[], yscale="log")
        edges = np.linspace(0, 1, _HISTOGRAM_BINS + 1)
        strip.stairs(counts.clip(0.5), edges, baseline=0.5, fill=True, color=_GREY, alpha=0.6)
        strip.set_ylim(0.5, 2 * counts.max())
        strip.set_yticks([1, counts.max()], ["1", f"{counts.max():,.0f}"], fontsize="small")
        strip.minorticks_off()
        strip.yaxis.tick_right()
        strip.yaxis.set_label_position("right")
        strip.set_ylabel("Samples\n(log scale)", fontsize="small")

    def _figures(self) -> str:
        x = {k: float(v) for k, v in self._report.figures(self._row, AdaptiveTest()).items()}
        log10 = x["adaptive"] / math.log(10)
        pvalue = f"{10**log10:.2g}" if log10 > -300 else f"1e{log10:.0f}"
        return (
            f"rankECE {x['rank_ece']:.3g} ({x['rank_ece_low']:.2g} to {x['rank_ece_high']:.2g})\n"
            f"Binned: squared {x['binned_ece']:.3g}, L1 {x['ece']:.3g}\n"
            f"p = {pvalue}, n = {self._row.max_n:,}"
        )


def _arrays(tensors: tuple[torch.Tensor, ...]) -> list[Any]:
    return [x.cpu().numpy() for x in tensors]


def _probability(z: float) -> str:
    return f"1 − {1 - z:.0e}" if 0.9995 < z < 1 else f"{z:.3g}"
