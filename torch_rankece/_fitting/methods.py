"""The methods of calibration, and the fit of each to rows of logits.

A binary problem is fitted as two classes, with the logits 0 and z.
"""

from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple, get_args

import torch
from torch import Tensor

from .._autocast import without_autocast
from .._state.stores.logit_sample import Rows
from .._state.stores.softmax_loss import MASKED_FROM
from .._stats.fits import class_shifts, matrix
from . import certain

Method = Literal["none", "shift", "temperature", "temperature_shift", "matrix"]
METHODS: tuple[Method, ...] = get_args(Method)  # from the simplest to the most general
WITHOUT_SHIFTS: tuple[Method, ...] = ("none", "temperature")  # These keep every decision.
MATRIX_CLASSES = range(3, 101)  # Two classes gain nothing from it, and more than 100 take too long.


class Map(NamedTuple):
    """The new logits are z `slope` + `shift`, or z `matrix` + `shift`, with float64 on the CPU."""

    slope: float
    shift: Tensor
    matrix: Tensor | None = None
    floor: Tensor | None = None  # what stands for a probability of 0, if z are log-probabilities

    @classmethod
    def identity(cls, classes: int) -> "Map":
        return cls(1.0, torch.zeros(classes, dtype=torch.float64, device="cpu"))

    @without_autocast()
    def __call__(self, logits: Tensor) -> Tensor:
        """Map logits that have their classes last. A masked one stays as far below the top."""
        if self.floor is not None:
            logits = certain.raised(logits, self.floor)
        logits = logits.clamp(max=torch.finfo(logits.dtype).max)
        below_top = logits - logits.amax(-1, keepdim=True)
        masked = below_top <= -MASKED_FROM
        if self.matrix is None:
            new = logits * self.slope + self.shift.to(logits)
        else:
            new = matrix.centred(logits, masked) @ self.matrix.to(logits) + self.shift.to(logits)
        top = new.masked_fill(masked, -torch.inf).amax(-1, keepdim=True)
        return torch.where(masked, top + below_top, new)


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
    """Sort methods by the number of their parameters."""
    counts = 0, classes - 1, 1, classes, classes**2
    parameters = dict(zip(METHODS, counts, strict=True))
    return sorted(methods, key=lambda x: (parameters[x], METHODS.index(x)))


def most_general(methods: Iterable[Method]) -> Method:
    """Return the simplest method that includes all of these."""
    used = set(methods)
    if {"shift", "temperature"} <= used:
        used.add("temperature_shift")
    return max(used, key=METHODS.index)


@without_autocast()
def fit(rows: Rows, methods: Sequence[Method]) -> dict[Method, Map]:
    """Fit each method. If every answer is right no temperature is best, and it stays 1."""
    identity = Map.identity(rows.logits.shape[1])
    has_slope = not class_shifts.all_right(rows)
    maps: dict[Method, Map] = {"none": identity, "temperature": identity}
    if "shift" in methods:
        maps["shift"] = Map(*class_shifts.solve(rows, slope=False, shifts=True))
    if has_slope and {"temperature", "temperature_shift", "matrix"} & set(methods):
        maps["temperature"] = Map(*class_shifts.solve(rows, slope=True, shifts=False))
    if {"temperature_shift", "matrix"} & set(methods):
        # A slope near 0 may be due to a bias of the classes, and would be a poor start.
        start = max(maps["temperature"].slope, 0.1)
        maps["temperature_shift"] = Map(*class_shifts.solve(rows, has_slope, True, start))
    if "matrix" in methods:
        slope, shift = maps["temperature_shift"][:2]
        weights = torch.eye(len(shift), dtype=torch.float64, device="cpu")
        if has_slope:
            weights, shift = matrix.fit(rows, maps["temperature"].slope, slope, shift)
        maps["matrix"] = Map(1.0, shift, weights)
    return {method: maps[method] for method in methods}
