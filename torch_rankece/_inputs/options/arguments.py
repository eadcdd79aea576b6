"""Checks of a single argument."""

from collections.abc import Collection, Iterable
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

UNIT_NAMES = ("cluster", "sample_weight")
_MAX_RESAMPLES = 10_000_000


class UnknownKeywordError(TypeError, ValueError):
    """An unknown keyword, which is a TypeError in Python and a ValueError in torchmetrics."""


def where_taken(*names: str) -> str:
    """Return the sentences that say where `cluster`, `sample_weight` or both are taken."""
    subject = f"{' and '.join(names)} {'is' if len(names) == 1 else 'are'}"
    also = ""
    if "sample_weight" in names:
        also = " fit_temperature and TemperatureFit.update take sample_weight too."
    return (
        f"{subject} taken by robust_report, group_report, compare_calibration, "
        "calibration_summary, fit_calibration, plot_reliability and plot_groups; by the update of "
        "RobustReport and of GroupReport(robust=True); and with each batch by "
        f"CalibrationCallback(robust=True) and calibrate.{also}"
    )


def check_keywords(caller: str, given: Iterable[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            advice = "".join(f" Did you mean {x!r}?" for x in get_close_matches(name, known, 1))
            if name in UNIT_NAMES:
                advice = f" {where_taken(name)}"
            raise UnknownKeywordError(f"{caller}() has no option {name!r}.{advice}")


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be True or False; got {value!r}.")


def check_integer(name: str, value: Any, low: int, high: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise ValueError(f"{name} must be an integer from {low:,} to {high:,}; got {value!r}.")


def check_confidence_level(value: Any) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"confidence_level must be between 0 and 1, such as 0.95; got {value!r}.")


def check_seed(seed: int) -> None:
    check_integer("seed", seed, 0, 2**63 - 1)


def check_resamples(n_resamples: int | None) -> None:
    if n_resamples is not None:
        check_integer("n_resamples", n_resamples, 1, _MAX_RESAMPLES)
