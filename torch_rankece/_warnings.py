"""The package's warnings."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

# Frames of these packages can lie between a user's call and a warning.
_BETWEEN = (__package__, "torchmetrics", "torch")
_LIGHTNING = ("lightning", "pytorch_lightning")


class CalibrationWarning(UserWarning):
    """The category of every warning that this package gives.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", CalibrationWarning)  # or "ignore"
    """


def warn(message: str) -> None:
    """Warn from the user's line, where Python then shows it once.

    If Lightning made the call, warn from our own outermost line: many users silence Lightning.
    """
    frame, level, outermost = sys._getframe(), 1, 1
    while frame.f_back and _library(frame) in _BETWEEN:
        outermost = level if _library(frame) == __package__ else outermost
        frame, level = frame.f_back, level + 1
    warnings.warn(
        message, CalibrationWarning, outermost if _library(frame) in _LIGHTNING else level
    )


def listed(items: list[Any], most: int = 20) -> str:
    """Format a list for a message, cutting a long one between items and counting the rest."""
    return f"{items[:most]} and {len(items) - most:,} more" if len(items) > most else str(items)


def _library(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


class Warned:
    """The topics that a metric or a callback has warned of, or has seen to be in order."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.given: set[str] = set()
        self.settled: set[str] = set()

    def once(self, topic: str, message: str) -> None:
        if topic not in self.given and topic not in self.settled:
            warn(message)
            self.given.add(topic)

    @contextmanager
    def active(self) -> Iterator[None]:
        """Make `warn_once`, `settle` and `is_settled` use this object inside the block."""
        token = ACTIVE.set(self)
        try:
            yield
        finally:
            ACTIVE.reset(token)


ACTIVE: ContextVar[Warned | None] = ContextVar("warned", default=None)


def warn_once(topic: str, message: str) -> None:
    (ACTIVE.get() or Warned()).once(topic, message)


def settle(topic: str) -> None:
    """Suppress the warning on this topic, since a batch has shown that all is well."""
    (ACTIVE.get() or Warned()).settled.add(topic)


def is_settled(topic: str) -> bool:
    warned = ACTIVE.get()
    return warned is not None and (topic in warned.settled or topic in warned.given)
