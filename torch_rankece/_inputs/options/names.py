"""The names that users give to groups and classes."""

from collections import Counter
from collections.abc import Iterable, Mapping, Set
from typing import Any

from .shared import Options

Name = str | int  # booleans are integers too


def plain(value: Any) -> Any:
    """A scalar of NumPy or torch as one of Python, bytes as text, and a whole float as an int."""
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
    names = name_list("class_names", given)
    classes = 2 if options.task == "binary" else options.columns
    if len(names) != classes:
        raise ValueError(
            f"class_names holds {len(names):,} names, but the task has {classes:,} classes or "
            "labels. Give one name for each, in their order."
        )
    return names
