"""The names that users give to groups and classes."""

from collections import Counter
from collections.abc import Iterable, Mapping, Set
from typing import Any

from .shared import Options

Name = str | int  # booleans are integers too


def is_band(value: Any) -> bool:
    """One of `pandas.cut`, by name, so that pandas need not be installed."""
    return type(value).__name__ == "Interval"


def plain(value: Any) -> Any:
    """A scalar of NumPy or torch as Python's, bytes or a band as text, a whole float as an int."""
    if is_band(value):
        return str(value)
    value = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return int(value) if isinstance(value, float) and value.is_integer() else value


def name_list(option: str, given: Any) -> tuple[Name, ...]:
    """Distinct names, in the order given: all strings, or all integers or booleans."""
    ordered = isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping | Set)
    if not ordered or getattr(given, "shape", None) == ():
        raise ValueError(f"{option} must be a list of names, in a fixed order; got {given!r:.200}.")
    names = tuple(map(plain, given))
    if not names or not any(all(isinstance(x, kind) for x in names) for kind in (str, int)):
        raise ValueError(
            f"{option} must hold one or more names: all strings, or all integers or booleans. Got "
            f"{list(names)!r:.200}."
        )
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"{option} holds {repeated[0]!r} more than once. Give each its own name.")
    return names


def class_names_of(options: Options, given: Any) -> tuple[Name, ...] | None:
    if given is None:
        return None
    if isinstance(given, Mapping):  # such as id2label, whose keys JSON may have made strings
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
