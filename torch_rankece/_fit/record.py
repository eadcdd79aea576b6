"""Everything that a `Calibration` holds, and its form as plain JSON."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import MISSING, dataclass, fields
from typing import Any

import torch
from torch import Tensor

from .._inputs.options import Task
from .._reports.reliability import COLUMNS, Table
from .methods import LINEAR, METHODS, Map, Method
from .spline import Spline

FORMAT_VERSION = 2  # Only a spline needs version 2.
_FIGURES = {"log_loss", "multiscale_ece", "ece", "accuracy"}


@dataclass(frozen=True, kw_only=True, eq=False)
class Record:
    """The contents of a `Calibration`, named as in the stored format, with float64 on the CPU."""

    task: Task  # It is "binary" for the task "confidence".
    from_logits: bool
    class_dim: int | None  # It is None for binary predictions that have a single column.
    method: Method
    temperature: Tensor
    shift: Tensor
    matrix: Tensor | None
    floor: Tensor | None  # what stands for a probability of 0; see `certain`
    before: dict[str, float]
    after: dict[str, float]
    held_out: bool  # whether `after` comes from held-out predictions
    changed: float  # the share of the fitted rows whose answer changes
    notes: tuple[str, ...]
    folded_into: str | None
    # The first releases lacked the fields below, which are stored only where they are not these.
    floor_is_bound: bool = False  # whether the floor stands for every probability below it too
    is_confidence: bool = False
    spline: Spline | None = None
    new_range: Sequence[float] | None = None  # of the new predictions of a binary task
    bins: dict[str, Table] | None = None  # the reliability diagrams "before" and "after"

    @property
    def class_map(self) -> Map:
        """The map of a task whose predictions have a column for each class."""
        shift = torch.stack([-self.shift, self.shift]) / 2 if self.task == "binary" else self.shift
        return Map(1 / float(self.temperature), shift, self.matrix, self.floor, self.spline)


_DEFAULTS = {x.name: x.default for x in fields(Record) if x.default is not MISSING}


def to_dict(record: Record) -> dict[str, Any]:
    plain = {name: _plain(x) for name, x in vars(record).items() if name not in _DEFAULTS or x}
    return {"format_version": 1 if record.spline is None else 2, **plain}


def _plain(value: Any) -> Any:
    """Return a value as plain JSON, with None for a figure that is NaN."""
    if isinstance(value, Spline):
        return _plain(value._asdict())
    if isinstance(value, dict):
        return {key: _plain(x) for key, x in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, Tensor):
        return value.tolist()
    return None if isinstance(value, float) and math.isnan(value) else value


def from_dict(stored: Any) -> Record:
    if not isinstance(stored, Mapping):
        raise ValueError(
            f"from_dict takes the dict that to_dict gave; got a {type(stored).__name__}. "
            "Read JSON text with json.loads first."
        )
    read = _Reader({**_DEFAULTS, **stored})
    version = read.entry("format_version", "a whole number", lambda x: type(x) is int and x >= 1)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This Calibration has format_version {version}, but this release reads only up to "
            f"{FORMAT_VERSION}. Upgrade torch_rankece."
        )
    task = read.one_of("task", "binary", "multiclass", "multilabel")
    method = read.one_of("method", *(LINEAR if version == 1 else METHODS))
    shift = read.numbers("shift", *([()] if task == "binary" else [(None,)]))
    columns, is_binary = tuple(shift.shape), task == "binary" or len(shift) == 2
    temperature = read.numbers("temperature", () if task == "multiclass" else columns)
    read.entry("temperature", "positive", lambda _: bool((temperature > 0).all()))
    from_logits, floor = read.one_of("from_logits", False, True), None
    if read.entry("floor", "None for logits", lambda x: x is None or not from_logits) is not None:
        floor = read.numbers(
            "floor", *([(1,), columns] if task == "multiclass" else [(*columns, 2)])
        )
        read.entry(
            "floor", "between 0 and 1/2", lambda _: bool((floor.clamp(0, 0.5) == floor).all())
        )
    has_matrix = method == "matrix" or (method == "spline" and stored.get("matrix") is not None)
    matrix = read.numbers("matrix", columns * 2) if has_matrix else read.one_of("matrix", None)
    unused = {
        "task": (has_matrix and task != "multiclass") or (method, task) == ("spline", "multilabel"),
        "temperature": (has_matrix or method in ("none", "shift")) and (temperature != 1).any(),
        "shift": method in ("none", "temperature") and shift.any(),
    }
    for name, is_wrong in unused.items():
        if is_wrong:
            raise _damaged(f"its {name!r} contradicts the method {method!r}")
    return Record(
        task=task,
        from_logits=from_logits,
        class_dim=read.one_of("class_dim", 1, -1, *([None] if task == "binary" else [])),
        method=method,
        temperature=temperature,
        shift=shift,
        matrix=matrix,
        floor=floor,
        before=read.figures("before"),
        after=read.figures("after"),
        held_out=read.one_of("held_out", False, True),
        changed=read.entry("changed", "a share", lambda x: _is_number(x) and 0 <= x <= 1),
        notes=tuple(read.entry("notes", "a list of texts", _are_texts)),
        folded_into=read.entry("folded_into", "a name", lambda x: isinstance(x, str | None)),
        floor_is_bound=read.one_of("floor_is_bound", False, True),
        is_confidence=read.one_of("is_confidence", False, task == "binary"),
        spline=read.spline(is_binary) if method == "spline" else read.one_of("spline", None),
        new_range=read.entry("new_range", "a pair", lambda x: x is None or _has_shape(x, (2,))),
        bins=copy.deepcopy(read.entry("bins", "two tables", lambda x: x is None or _are_bins(x))),
    )


@dataclass(frozen=True)
class _Reader:
    """Read the entries of a stored dict, and name any that is missing or damaged."""

    stored: Mapping[str, Any]

    def entry(self, name: str, expected: str, is_good: Callable[[Any], bool]) -> Any:
        if name not in self.stored:
            raise _damaged(f"it has no {name!r}")
        if not is_good(value := self.stored[name]):
            raise _damaged(f"its {name!r} must be {expected}, but is {value!r:.100}")
        return value

    def one_of(self, name: str, *choices: Any) -> Any:
        return self.entry(
            name,
            " or ".join(map(repr, choices)),
            lambda value: any(type(value) is type(x) and value == x for x in choices),
        )

    def numbers(self, name: str, *shapes: tuple[int | None, ...]) -> Tensor:
        """Read an array of one of these shapes, in which None stands for any length."""
        expected = f"finite numbers of the shape {shapes[0]}".replace("None", "n")
        values = self.entry(name, expected, lambda x: any(_has_shape(x, s) for s in shapes))
        return torch.tensor(values, dtype=torch.float64, device="cpu")

    def spline(self, is_binary: bool) -> Spline:
        read = _Reader(self.entry("spline", "a dict", lambda x: isinstance(x, Mapping)))
        knots = read.numbers("knots", (None,))
        slopes = read.numbers("slopes", (len(knots) + 1,))
        read.entry("knots", "in ascending order", lambda _: bool((knots.diff() >= 0).all()))
        read.entry("slopes", "positive", lambda _: bool((slopes > 0).all()))
        offset = read.numbers("offset", ()) if is_binary else read.one_of("offset", None)
        return Spline(knots, slopes, offset)

    def figures(self, name: str) -> dict[str, float]:
        found = self.entry(
            name, f"a dict with a number for each of {sorted(_FIGURES)}", _are_figures
        )
        return {key: math.nan if x is None else float(x) for key, x in found.items()}


def _has_shape(value: Any, shape: tuple[int | None, ...]) -> bool:
    if not shape:
        return _is_number(value)
    fits = isinstance(value, list | tuple) and len(value) > 0 and shape[0] in (None, len(value))
    return fits and all(_has_shape(x, shape[1:]) for x in value)


def _is_number(value: Any) -> bool:
    is_real = isinstance(value, int | float) and not isinstance(value, bool)
    return is_real and abs(value) <= torch.finfo(torch.float64).max


def _are_texts(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(x, str) for x in value)


def _are_figures(value: Any) -> bool:
    complete = isinstance(value, Mapping) and set(value) >= _FIGURES
    return complete and all(x is None or _is_number(x) for x in value.values())


def _are_bins(value: Any) -> bool:
    tables = [value.get(x) for x in ("before", "after")] if isinstance(value, Mapping) else [None]
    return all(isinstance(x, list) and all(map(_is_bin, x)) for x in tables)


def _is_bin(row: Any) -> bool:
    return isinstance(row, Mapping) and all(_is_number(row.get(key)) for key in COLUMNS)


def _damaged(problem: str) -> ValueError:
    return ValueError(f"This dict is not a whole Calibration: {problem}.")
