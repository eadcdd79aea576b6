"""The names that users give to groups and classes."""

from collections import Counter
from collections.abc import Iterable, Mapping, Set
from datetime import date
from typing import Any

import numpy as np

from .shared import Options

Name = str | int  # Booleans are integers too.
GroupName = Name | date  # A date is named by its ISO text.


def is_band(value: Any) -> bool:
    """Return whether this is an interval of `pandas.cut`, without importing pandas."""
    return type(value).__name__ == "Interval"


def is_date(value: Any) -> bool:
    """Return whether this is a date, a timestamp or a pandas Period, and not a missing one."""
    known = isinstance(value, date | np.datetime64) or type(value).__name__ == "Period"
    return known and bool(value == value)  # NaT differs from itself.


def _iso_text(value: Any) -> str:
    """Return a date's ISO text, which is the same for Python's, NumPy's and pandas' types.

    A timestamp at midnight without a time zone is written as its day.
    """
    if isinstance(value, np.datetime64) and np.datetime_data(value.dtype)[0] not in ("Y", "M"):
        exact = value.astype("datetime64[us]")
        value = exact.item() if exact == value else value  # Python's type holds no nanoseconds.
    return value.isoformat().removesuffix("T00:00:00") if isinstance(value, date) else str(value)


def plain(value: Any) -> Any:
    """Return a name as a plain Python value.

    Bytes, bands and dates become text, and a whole float becomes an int.
    """
    if is_band(value):
        return str(value)
    if is_date(value):
        return _iso_text(value)
    value = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return int(value) if isinstance(value, float) and value.is_integer() else value


def name_list(option: str, given: Any) -> tuple[Name, ...]:
    """Check that names are distinct, and all strings or all integers, and return them in order."""
    ordered = isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping | Set)
    if not ordered or getattr(given, "shape", None) == ():
        raise ValueError(f"{option} must be a list of names, in a fixed order; got {given!r:.200}.")
    names = tuple(map(plain, given))
    if not names or not any(all(isinstance(x, kind) for x in names) for kind in (str, int)):
        raise ValueError(
            f"{option} must hold one or more names: all strings or dates, or all integers or "
            f"booleans. Got {list(names)!r:.200}."
        )
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"{option} holds {repeated[0]!r} more than once. Give each its own name.")
    return names


def class_names_of(options: Options, given: Any) -> tuple[Name, ...] | None:
    if given is None:
        return None
    if isinstance(given, Mapping):  # The keys of an id2label from JSON may be strings.
        by_index = {str(plain(key)): name for key, name in given.items()}
        if by_index.keys() != {str(index) for index in range(len(given))}:
            raise ValueError(
                "class_names must be a list, or a dict from the indices 0, 1, ... to the names, as "
                f"id2label is; got {given!r:.200}."
            )
        given = [by_index[str(index)] for index in range(len(given))]
    names = name_list("class_names", given)
    classes = 2 if options.task == "binary" else options.columns
    if len(names) != classes:
        raise ValueError(
            f"class_names holds {len(names):,} names, but the task has {classes:,} classes or "
            "labels. Give one name for each, in their order."
        )
    return names
