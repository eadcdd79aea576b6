"""Draw each group's error, a row for each."""

from typing import Any, cast

from .._inputs.options import Options
from .._reports.group_report import GroupEvaluation
from .._summary.findings import Finding, clearest_first, of_groups
from .._summary.wording import direction_words
from ._panel import AS_TEXT, GREY, Axes, Figure, display_name, new_axes

_ABOVE, _BELOW, _UNCLEAR = "#c2452d", "#1f5fa8", "#222222"
_ROW_INCHES = 0.22


def draw(
    evaluation: GroupEvaluation, ax: Axes | None, pyplot: bool = True, worst_first: bool = False
) -> tuple[Figure, Axes]:
    """Draw the groups in the order of their names, unless the worst are to come first."""
    options, level = evaluation.options, evaluation.level
    found = of_groups(evaluation, 1 - level)
    found = clearest_first(found) if worst_first else found
    ax = ax or new_axes(pyplot, (8.5, 1.3 + _ROW_INCHES * max(len(found), 4)))
    rows, colours = range(len(found)), [_colour(x) for x in found]
    drawn = [(row, x, colours[row]) for row, x in enumerate(found) if x.valid]
    if drawn:
        y, valid, colour = zip(*drawn, strict=True)
        ax.hlines(
            y, [x.low for x in valid], [x.high for x in valid], colour, alpha=0.5, linewidth=2
        )
        ax.scatter([x.size for x in valid], y, s=18, c=colour, zorder=3, clip_on=False)
    ax.set(xlim=(0, None), ylim=(len(found) - 0.5, -0.5), title="Calibration error by group")
    ax.set_xlabel(f"Points of probability, with {100 * level:g}% intervals")
    ax.tick_params(axis="x", top=len(found) > 30, labeltop=len(found) > 30)
    ax.grid(axis="x", alpha=0.3)
    text: dict[str, Any] = {"fontsize": "small", **AS_TEXT}
    ax.set_yticks(rows, [display_name(x.name) for x in found], **text)
    right = ax.secondary_yaxis("right")
    right.set_yticks(rows, [f"{_words(x, options)}, n = {x.n:,}" for x in found], **text)
    right.tick_params(length=0)
    for words, own in zip(right.get_yticklabels(), colours, strict=True):
        words.set_color("#555a62" if own == GREY else own)
    return cast(Figure, ax.figure), ax


def _words(x: Finding, options: Options) -> str:
    if x.verdict == "error":
        return direction_words(x, options) or "off, in no clear direction"
    return "no error found" if x.verdict == "no error" else "too little data"


def _colour(x: Finding) -> str:
    sign = x.direction.too_high or x.direction.too_extreme
    return {1: _ABOVE, -1: _BELOW, 0: _UNCLEAR}[sign] if x.verdict == "error" else GREY
