"""The axes that models share: their title, labels and legend, in which users' names stay text."""

import re
from typing import Any, Literal, cast

import numpy as np

try:
    from matplotlib.axes import Axes as Axes
    from matplotlib.figure import Figure as Figure
except ImportError as error:
    raise ModuleNotFoundError(
        "Plots need matplotlib: pip install matplotlib, or install torch_rankece's 'plot' extra."
    ) from error

Legend = Literal["full", "label", False]
GREY, _COLOURS = "#8a8f98", ("#1f5fa8", "#d9730d", "#2e8b57", "#8e44ad", "#c2452d", "#222222")
_MARKERS = "os^DvP"  # Shapes tell the models apart in a grey print.
OURS = "torch_rankece"  # the id by which the next call finds the models' artists
_SMALL_BELOW = 215  # Axes need this many points on each side for the full labels.
_FONT, _SMALL_FONT, _LEAST_FONT = 8.5, 7.5, 4.0  # in points; smaller text is unreadable
# A legend touches the diagonal if its shares of the axes' width and height add up to 1. A later
# tight_layout may still shrink the axes.
_CORNER = 0.9
_LEGEND: dict[str, Any] = {"framealpha": 0.7, "labelspacing": 0.3, "handlelength": 1}
_LONGEST_NAME = 36
# Users' names are drawn as they are, and never as formulas.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


def new_axes(pyplot: bool = True, size: tuple[float, float] = (5.6, 5.2)) -> Axes:
    """Return axes on a new figure. Without pyplot it needs no display, and is not kept alive."""
    if not pyplot:
        return Figure(figsize=size, layout="constrained").add_subplot()
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout="constrained").add_subplot()


def display_name(name: object) -> str:
    """Return the name on one line, shortened to leave room for the diagram."""
    text = "".join(x if x.isprintable() else repr(x)[1:-1] for x in str(name))
    if len(text) > _LONGEST_NAME:  # The end is kept, since similar names often differ only there.
        text = f"{text[: _LONGEST_NAME - 13]}…{text[-12:]}"
    return text if text.strip() else repr(text)


class Panel:
    """Axes to which one more model is added. Small ones get short labels and a small font."""

    def __init__(self, ax: Axes | None, label: str | None, legend: Legend) -> None:
        if not isinstance(label, str | None):
            raise ValueError(f"label must be a string or None; got {label!r:.200}.")
        if legend is not False and legend not in ("full", "label"):
            raise ValueError(f"legend must be 'full', 'label' or False; got {legend!r:.200}.")
        self.ax, self._label, self._legend = ax or new_axes(), label, legend
        self.drawn = cast(Figure, self.ax.figure), self.ax
        self._box = self.ax.get_window_extent()
        self.is_small = min(self._box.size) * 72 / self.ax.figure.dpi < _SMALL_BELOW
        self._models: list[Any] = [line for line in self.ax.lines if line.get_gid() == OURS]
        self.is_first, turn = not self._models, len(self._models) % len(_COLOURS)
        self.colour, self._marker = _COLOURS[turn], _MARKERS[turn]
        self.marker_size = 2.5 if self.is_small else 4

    def describe(self, title: str, detail: str, x: tuple[str, str], y: tuple[str, str]) -> None:
        """Set the title, and label each axis with its first text, or if small with its second."""
        ax, font = self.ax, {"fontsize": _SMALL_FONT + 1} if self.is_small else None
        title = ("\n" if self.is_small else ", ").join(filter(None, [title, detail]))
        text = ax.set_title(title, font, **AS_TEXT)
        if (excess := text.get_window_extent().width / self._box.width) > 1:
            text.set_fontsize(max(float(text.get_fontsize()) / excess, _LEAST_FONT))
        if self.is_small:
            ax.set_xlabel(x[1], fontsize=_SMALL_FONT)
            ax.set_ylabel(y[1], fontsize=_SMALL_FONT)
            ax.tick_params(labelsize=_SMALL_FONT - 1)
        else:
            ax.set(xlabel=x[0], ylabel=y[0])

    def too_few(self, n: float) -> tuple[Figure, Axes]:
        message = f"Calibration needs at least two samples; got {n:.0f}."
        self.ax.text(0.5, 0.5, message, transform=self.ax.transAxes, ha="center", fontsize="small")
        return self.drawn

    def add_model(
        self, x: Any, y: Any, figures: str, has_corner: bool = True, **style: Any
    ) -> tuple[Figure, Axes]:
        """Draw a model's line. The legend goes in a corner if one is free, or else on top."""
        ax, entry = self.ax, [] if self._label is None else [display_name(self._label)]
        entry += [figures] if self._legend == "full" else []
        style = {"color": self.colour, "marker": self._marker, "ms": self.marker_size} | style
        label = (":\n" if self.is_small else ": ").join(entry)
        models = [*self._models, *ax.plot(x, y, label=label, gid=OURS, **style)]
        # matplotlib names a line that has no label "_child" and a number.
        handles = [x for x in models if not re.fullmatch(r"_child\d+", str(x.get_label()))]
        handles += [x for x in ax.get_legend_handles_labels()[0] if x not in models]
        if self._legend and handles:
            height = self._add_legend(handles, "best" if has_corner else "upper left")
            if not has_corner:  # The surplus covers its margin and a later change of layout.
                bottom, top = ax.dataLim.y0, max(np.max(line.get_ydata()) for line in models)
                ax.update_datalim([(0, bottom + (top - bottom) / max(0.97 - 1.2 * height, 0.4))])
                ax.autoscale_view()
        return self.drawn

    def _add_legend(self, handles: list[Any], where: Any) -> float:
        """Add a legend that fits beside the diagonal, and return its share of the height."""
        # Text is measured again at each size, since its width is not proportional to that.
        for size in np.arange(_SMALL_FONT if self.is_small else _FONT, _LEAST_FONT - 0.1, -0.5):
            # The labels are set afterwards, since matplotlib would skip one that begins with "_".
            legend = self.ax.legend(
                handles, [""] * len(handles), loc=where, fontsize=size, **_LEGEND
            )
            for text, handle in zip(legend.get_texts(), handles, strict=True):
                text.set(text=handle.get_label(), **AS_TEXT)
            legend.set_in_layout(False)  # A layout engine would squeeze the axes to hold it.
            width, height = np.divide(legend.get_window_extent().size, self._box.size)
            if width + height <= _CORNER:
                break
        return float(height)
