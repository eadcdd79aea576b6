"""Fit a diagram's title, labels and legend to its axes, and keep users' names as text."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.legend import Legend


_SMALL_BELOW = 215  # Axes need this many points on each side for the full labels.
_FONT, _SMALL_FONT, _LEAST_FONT = 8.5, 7.5, 4.0  # in points; smaller text is unreadable
# A legend touches the diagonal if its shares of the axes' width and height add up to 1. A later
# tight_layout may still shrink the axes.
_CORNER = 0.9
# Users' names are drawn as they are, and never as formulas.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


def is_small(ax: "Axes") -> bool:
    """Return whether the axes are a small panel, which gets short labels and a small font."""
    box = ax.get_window_extent()
    return bool(min(box.width, box.height) * 72 / ax.figure.dpi < _SMALL_BELOW)


def set_title(ax: "Axes", title: str, detail: str) -> None:
    """Set the title, with the detail on a line of its own in a small panel."""
    small = is_small(ax)
    joined = ("\n" if small else ", ").join(filter(None, [title, detail]))
    text = ax.set_title(joined, {"fontsize": _SMALL_FONT + 1} if small else None, **AS_TEXT)
    excess = text.get_window_extent().width / ax.get_window_extent().width
    if excess > 1:
        text.set_fontsize(max(float(text.get_fontsize()) / excess, _LEAST_FONT))


def set_labels(ax: "Axes", x: tuple[str, str], y: tuple[str, str]) -> None:
    """Label each axis with the first of its two texts, or in a small panel with the second."""
    if is_small(ax):
        ax.set_xlabel(x[1], fontsize=_SMALL_FONT)
        ax.set_ylabel(y[1], fontsize=_SMALL_FONT)
        ax.tick_params(labelsize=_SMALL_FONT - 1)
    else:
        ax.set(xlabel=x[0], ylabel=y[0])


def add_legend(ax: "Axes", handles: list[Any], where: str) -> None:
    """Add a legend that is small enough for a corner beside the axes' diagonal."""
    box, largest = ax.get_window_extent(), _SMALL_FONT if is_small(ax) else _FONT
    # Text is measured again at each size, since its width is not proportional to that.
    for size in np.arange(largest, _LEAST_FONT - 0.1, -0.5):
        own = _legend(ax, handles, size, where).get_window_extent()
        if own.width / box.width + own.height / box.height <= _CORNER:
            break


def make_room_for_legend(ax: "Axes", top: float) -> None:
    """Let the y-axis reach so far above `top` that the legend fits there, unless it was set."""
    legend, bottom = ax.get_legend(), ax.dataLim.y0
    assert legend is not None
    # A fifth more than its height covers the legend's margin and a later change of layout.
    share = min(1.2 * legend.get_window_extent().height / ax.get_window_extent().height + 0.03, 0.6)
    ax.update_datalim([(0, bottom + (top - bottom) / (1 - share))])
    ax.autoscale_view()


def _legend(ax: "Axes", handles: list[Any], size: float, where: Any) -> "Legend":
    # The labels are set afterwards, since matplotlib would skip one that begins with "_".
    legend = ax.legend(
        handles,
        [""] * len(handles),
        loc=where,
        fontsize=size,
        framealpha=0.7,
        labelspacing=0.3,
        handlelength=1,
        handletextpad=0.5,
    )
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), **AS_TEXT)
    legend.set_in_layout(False)  # A layout engine would otherwise squeeze the axes to hold it.
    return legend


_LONGEST = 36


def display_name(name: object) -> str:
    """Return the name on one line, shortened to leave room for the diagram."""
    text = "".join(x if x.isprintable() else repr(x)[1:-1] for x in str(name))
    if len(text) > _LONGEST:  # The end is kept, since similar names often differ only there.
        text = f"{text[: _LONGEST - 13]}…{text[-12:]}"
    return text if text.strip() else repr(text)
