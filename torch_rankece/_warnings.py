"""The package's warnings."""

import sys
import warnings
from contextvars import ContextVar
from types import FrameType

_BETWEEN = (__package__, "torchmetrics", "torch")  # what lies between a user's call and a warning
_LIGHTNING = ("lightning", "pytorch_lightning")
_WARNED = "warned of "
SETTLED: ContextVar[set[str] | None] = ContextVar("settled", default=None)


class CalibrationWarning(UserWarning):
    """Lets the tests tell our warnings from those of other libraries."""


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


def _library(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


class WarningScope:
    """Within it, `warn_once` gives no warning whose topic is in `settled`, and adds those it gives.

    Whoever takes many batches keeps one set for all of them.
    """

    __slots__ = ("_settled", "_token")

    def __init__(self, settled: set[str]) -> None:
        self._settled = settled

    def __enter__(self) -> None:
        self._token = SETTLED.set(self._settled)

    def __exit__(self, *error: object) -> None:
        SETTLED.reset(self._token)


def warn_once(topic: str, message: str) -> None:
    """Outside a `WarningScope` this is `warn`."""
    if not is_settled(topic):
        warn(message)
        if (settled := SETTLED.get()) is not None:
            settled.update((topic, _WARNED + topic))


def settle(topic: str) -> None:
    """Do not warn of this in the present scope, since a batch has shown that all is well."""
    if (settled := SETTLED.get()) is not None:
        settled.add(topic)


def reopen(settled: set[str]) -> None:
    """For batches from another source: only the topics that were warned of stay settled."""
    settled -= {x for x in settled if not x.startswith(_WARNED) and _WARNED + x not in settled}


def is_settled(topic: str) -> bool:
    return topic in (SETTLED.get() or ())
