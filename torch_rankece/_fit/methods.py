"""The methods of calibration, and the fit of each to rows of logits.

A binary problem is fitted as two classes, with the logits 0 and z.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Literal, NamedTuple, get_args

import numpy as np
import torch
from scipy.interpolate import BSpline, make_interp_spline
from torch import Tensor

from .._autocast import without_autocast
from .._budgets import newton_rows
from .._state.logit_sample import MASK, Rows
from .._state.softmax_loss import LOG2_TEMPERATURES, SoftmaxSums
from . import certain, class_shifts, formula, matrix, temperature
from .spline import Spline

Method = Literal["none", "shift", "temperature", "temperature_shift", "matrix", "spline"]
METHODS: tuple[Method, ...] = get_args(Method)  # from the simplest to the most general
LINEAR = METHODS[:-1]  # A layer can hold these. The spline follows one of them.
WITHOUT_SHIFTS: tuple[Method, ...] = ("none", "temperature")  # Every decision stays.
MATRIX_CLASSES = range(3, 101)  # Two classes gain nothing from it, and more than 100 take too long.


class Map(NamedTuple):
    """The new logits are z `slope` + `shift`, or z `matrix` + `shift`, and then any `spline`.

    The tensors hold float64, on the CPU.
    """

    slope: float
    shift: Tensor
    matrix: Tensor | None = None
    floor: Tensor | None = None  # what stands for a probability of 0, if z are log-probabilities
    spline: Spline | None = None

    @classmethod
    def identity(cls, classes: int) -> "Map":
        return cls(1.0, torch.zeros(classes, dtype=torch.float64, device="cpu"))

    @property
    def keeps_answers(self) -> bool:
        """Whether every class is treated alike, so that their order stays."""
        has_offset = self.spline is not None and self.spline.offset is not None
        return self.matrix is None and not self.shift.any() and not has_offset

    @without_autocast()
    def __call__(self, logits: Tensor) -> Tensor:
        """Map logits that have their classes last. A masked one stays as far below the top."""
        if self.floor is not None:
            logits = formula.raised(logits, self.floor, is_bound=True)
        new = formula.of_classes(logits, logits.new_full((), self.slope), self.shift, self.matrix)
        return new if self.spline is None else formula.splined(new, *self.spline)


def requested(method: object) -> tuple[Method, ...]:
    """Check the argument `method`, and return the methods that it allows."""
    if isinstance(method, str) and method == "auto":
        return METHODS
    names = list(method) if isinstance(method, list | tuple | set | frozenset) else [method]
    if not names or not all(isinstance(name, str) and name in METHODS for name in names):
        raise ValueError(
            f"method must be 'auto', one of {', '.join(map(repr, METHODS))}, or a list of those; "
            f"got {method!r}."
        )
    return tuple(x for x in METHODS if x in names)


def by_simplicity(methods: Iterable[Method], classes: int) -> list[Method]:
    """Sort linear methods by the number of their parameters."""
    counts = 0, classes - 1, 1, classes, classes**2
    parameters = dict(zip(LINEAR, counts, strict=True))
    return sorted(methods, key=lambda x: (parameters[x], METHODS.index(x)))


def most_general(methods: Iterable[Method]) -> Method:
    """Return the simplest method that includes all of these."""
    used = set(methods)
    if {"shift", "temperature"} <= used:
        used.add("temperature_shift")
    return max(used, key=METHODS.index)


@without_autocast()
def fit_methods(rows: Rows, methods: Sequence[Method]) -> dict[Method, Map]:
    """Fit each method. If every answer is right no temperature is best, and it stays 1."""

    def solved(slope: bool, shifts: bool, start: float = 1.0) -> Map:
        found = class_shifts.solve([rows], slope, shifts, start)
        return Map(found.slope, found.shift)

    identity = Map.identity(rows.logits.shape[1])
    has_slope = not class_shifts.all_right(rows)
    maps: dict[Method, Map] = {"none": identity, "temperature": identity}
    if "shift" in methods:
        maps["shift"] = solved(slope=False, shifts=True)
    if has_slope and {"temperature", "temperature_shift", "matrix"} & set(methods):
        maps["temperature"] = solved(slope=True, shifts=False)
    if {"temperature_shift", "matrix"} & set(methods):
        # A slope near 0 may be due to a bias of the classes, and would be a poor start.
        start = max(maps["temperature"].slope, 0.1)
        maps["temperature_shift"] = solved(has_slope, shifts=True, start=start)
    if "matrix" in methods:
        slope, shift = maps["temperature_shift"][:2]
        weights = torch.eye(len(shift), dtype=torch.float64, device="cpu")
        if has_slope:
            weights, shift = matrix.fit(rows, maps["temperature"].slope, slope, shift)
        maps["matrix"] = Map(1.0, shift, weights)
    return {method: maps[method] for method in methods}


def weight_shares(problem: "FitRows") -> Tensor:
    """Return the rows' weights as shares that add up to 1."""
    weight = problem.weight / problem.weight.amax()  # This keeps the sum from overflowing.
    return weight / weight.sum()


class Logits(NamedTuple):
    """The problem of rows that are kept whole."""

    logits: Tensor  # float32, less each row's largest
    label: Tensor
    weight: Tensor
    from_probabilities: bool = False  # If so, `certain.LOG_ZERO` stands for a probability of 0.
    floor: Tensor | None = None

    @property
    def classes(self) -> int:
        return self.logits.shape[1]

    @property
    def certain_and_wrong(self) -> int:
        """Count the labels that were given no chance. Without a fit, their loss is infinite."""
        own = self.logits.gather(1, self.label[:, None])
        return int(certain.is_zero(own).sum()) if self.from_probabilities else 0

    def subset(self, index: Tensor | slice) -> "Logits":
        return self._replace(
            logits=self.logits[index], label=self.label[index], weight=self.weight[index]
        )

    def allows(self, method: Method) -> bool:
        """Refuse a matrix outside `MATRIX_CLASSES`, and any shift if all labels are the same."""
        if method == "matrix" and self.classes not in MATRIX_CLASSES:
            return False
        return method in WITHOUT_SHIFTS or bool((self.label != self.label[0]).any())

    def with_floor(self) -> "Logits":
        """Return the rows with what stands for a probability of 0, which their subsets keep."""
        if self.floor is not None or not self.from_probabilities:
            return self
        return self._replace(floor=certain.floor(self.logits, self.label, weight_shares(self)))

    def fit(self, candidates: Sequence[Method]) -> dict[Method, Map]:
        logits, floor = self.logits, self.with_floor().floor
        if floor is not None and certain.is_zero(logits).any():
            logits = formula.below_top(formula.raised(logits, floor, is_bound=True)).clamp_(
                min=MASK
            )
        maps = fit_methods(Rows(logits, self.label, self.weight), candidates)
        return {x: fit if x == "none" else fit._replace(floor=floor) for x, fit in maps.items()}

    def losses(self, fitted: Map) -> Tensor:
        """Return each row's log loss after the map, in float64."""
        return self.each_row(fitted, _log_loss).double()

    def right(self, fitted: Map) -> Tensor:
        return self.answers(fitted) == self.label

    def answers(self, fitted: Map) -> Tensor:
        return self.each_row(fitted, lambda logits, _: logits.argmax(1))

    def confidence(self, fitted: Map) -> Tensor:
        """Return the probability of each row's answer after the map."""
        return self.each_row(fitted, lambda logits, _: logits.double().softmax(1).amax(1))

    def each_row(self, fitted: Map, value: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """Return `value(new logits, label)`, a chunk of rows at a time."""
        chunks = (x.split(newton_rows(self.logits)) for x in (self.logits, self.label))
        return torch.cat([value(fitted(d), y) for d, y in zip(*chunks, strict=True)])


def _log_loss(logits: Tensor, label: Tensor) -> Tensor:
    return -logits.T.contiguous().log_softmax(0).gather(0, label[None])[0]


class Partitions(NamedTuple):
    """The problem of rows that are too wide to keep, to which only a temperature can be fitted.

    With d a row's logits less their largest, it keeps d at the label, and log Σ exp(d / T) at each
    of `LOG2_TEMPERATURES`. The values between those are interpolated.
    """

    log_partition: Tensor
    label_logit: Tensor
    is_right: Tensor
    weight: Tensor
    classes: int

    def subset(self, index: Tensor) -> "Partitions":
        return Partitions._make([*(x[index] for x in self[:-1]), self.classes])

    def allows(self, method: Method) -> bool:
        return method in WITHOUT_SHIFTS

    def with_floor(self) -> "Partitions":
        return self

    def fit(self, candidates: Sequence[Method]) -> dict[Method, Map]:
        w = self.weight / self.weight.amax()
        totals = (x.cpu() for x in (w @ self.log_partition.double(), w.sum(), w @ self.label_logit))
        unused = torch.tensor(-math.inf, device="cpu")
        found = temperature.fit(SoftmaxSums._make([*totals, *[unused] * 4]))
        identity = Map.identity(self.classes)
        maps = {"none": identity, "temperature": identity._replace(slope=1 / found.temperature)}
        return {method: maps[method] for method in candidates}

    def losses(self, fitted: Map) -> Tensor:
        return self._log_partition(fitted.slope) - fitted.slope * self.label_logit

    def right(self, fitted: Map) -> Tensor:
        return self.is_right

    def confidence(self, fitted: Map) -> Tensor:
        return (-self._log_partition(fitted.slope)).exp()

    def _log_partition(self, slope: float) -> Tensor:
        shares = torch.from_numpy(_node_spline()(math.log2(slope))).to(self.weight.device)
        return (self.log_partition.double() @ shares).clamp(min=0)


# The rows of either kind all have a positive weight, and a label that is not masked.
FitRows = Logits | Partitions


@cache
def _node_spline() -> BSpline:
    """Return the spline in log2 of the slope that gives each stored temperature's share."""
    nodes = -np.array(LOG2_TEMPERATURES)
    return make_interp_spline(nodes, np.eye(len(nodes)), k=7)
