"""Read the names of classes and groups, and the ids of clusters, from any container."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping, Set
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from hashlib import blake2b
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._warnings import is_settled, settle, warn_once
from .conversion import as_tensor, tensor_without_wait
from .options import Options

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


def plain_name(value: Any) -> Any:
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
    names = tuple(map(plain_name, given))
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
        by_index = {str(plain_name(key)): name for key, name in given.items()}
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


_IF_MISSING = {
    "groups": "Give such rows a group of their own, such as 'unknown', or leave them out.",
    "cluster": (
        "Give each such row an id of its own if it is independent of the others, or leave it out."
    ),
}
GROUP_KINDS = "dates, strings, integers or booleans"
_SAME_EVERYWHERE = "Give each cluster the same id in every batch and on every rank."


class Categorical(NamedTuple):
    """Ids that are Python objects, kept as their distinct values and a code for each entry."""

    distinct: list[Any]
    codes: Tensor  # each entry's index into `distinct`


def read_ids(name: str, ids: Any) -> Tensor | Categorical:
    """Return numbers that have a dtype as a tensor, and any other ids as a `Categorical`."""
    if isinstance(ids, Tensor):
        return as_tensor(name, ids)
    if isinstance(ids, list) and ids and isinstance(ids[0], str):
        with suppress(TypeError):  # An unhashable entry gets its own error below.
            return _categorical(name, ids, (len(ids),))
    if np.ma.is_masked(ids):
        raise missing(name, "a masked value")
    # Arrow's own conversion turns the nulls of a dictionary column into one of its values.
    if isinstance(nulls := getattr(ids, "null_count", 0), int) and nulls:
        raise missing(name, "null")
    # Without dtype=object, NumPy would turn a number or a NaN among strings into a string.
    array = np.asarray(ids, dtype=None if hasattr(ids, "dtype") else object)
    if array.dtype.kind in "biuf":
        return as_tensor(name, array)
    if array.dtype.kind == "M" and name == "groups":
        return _dates(name, array)
    entries = array.ravel().tolist()
    for entry in (x for x in entries if not isinstance(x, Hashable)):
        kinds = GROUP_KINDS if name == "groups" else "integer ids or strings"
        raise ValueError(f"{name} must hold {kinds}; got {entry!r:.200}.")
    return _categorical(name, entries, array.shape)


def missing(name: str, found: str) -> ValueError:
    what = "id" if name == "cluster" else "value"
    return ValueError(f"{name} holds a missing {what} ({found}). {_IF_MISSING[name]}")


def is_missing(entry: Any) -> bool:
    return not isinstance(entry, str) and str(plain_name(entry)) in ("None", "nan", "<NA>", "NaT")


def _categorical(name: str, entries: list[Any], shape: tuple[int, ...]) -> Categorical:
    code: dict[Any, int] = defaultdict(count().__next__)
    codes = np.fromiter(map(code.__getitem__, entries), np.int64, len(entries))
    for entry in filter(is_missing, code):
        raise missing(name, repr(entry))
    return Categorical(list(code), torch.from_numpy(codes).view(shape))


def _dates(name: str, array: np.ndarray) -> Categorical:
    """Read a datetime64 array without `tolist`, which turns nanoseconds into bare integers."""
    if np.isnat(array).any():
        raise missing(name, "NaT")
    distinct, codes = np.unique(array.ravel(), return_inverse=True)
    return Categorical(list(distinct), torch.from_numpy(codes).view(array.shape))


def cluster_ids(cluster: Any) -> Tensor:
    """Return the clusters as int64 ids that are the same in every batch and process."""
    ids = read_ids("cluster", cluster)
    if isinstance(ids, Categorical):
        return ids.codes.new_tensor(_numbered(ids.distinct))[ids.codes]
    if ids.is_floating_point():
        if ids.isnan().any():
            raise missing("cluster", "nan")
        # Beyond this, neighbouring ids may already have been rounded to the same float.
        exact = ids.abs() < 2 / torch.finfo(ids.dtype).eps
        if not (exact & (ids == ids.round())).all():
            raise _not_ids(f"{ids.dtype} that is not whole, or too large to be exact")
    elif ids.numel() and (ids.is_complex() or ids.dtype == torch.bool):
        raise _not_ids(str(ids.dtype))
    return ids.long()


def _numbered(distinct: list[Any]) -> list[int]:
    distinct = [plain_name(x) if is_date(x) else x for x in distinct]
    if not any(isinstance(x, str | bytes) for x in distinct):
        for given, number in zip(distinct, numbers := list(map(plain_name, distinct)), strict=True):
            limit = 2**53 if isinstance(given, float) else 2**63
            if type(number) is not int or not -limit <= number < limit:
                raise _not_ids(f"{given!r:.50}")
        return numbers
    for other in (x for x in distinct if not isinstance(x, str | bytes)):
        raise ValueError(
            f"cluster holds strings, but also {other!r:.50}. Pass ids of one kind, such as "
            "[str(x) for x in cluster]."
        )
    for empty in (x for x in distinct if not x):
        raise missing("cluster", repr(empty))
    return list(map(_hash, distinct))


def _hash(name: str | bytes) -> int:
    """Hash a name to an int64 that, unlike Python's own hash, is the same in every process."""
    data = name.encode(errors="surrogatepass") if isinstance(name, str) else name
    return int.from_bytes(blake2b(data, digest_size=8).digest(), "little", signed=True)


def _not_ids(found: str) -> ValueError:
    return ValueError(
        f"cluster must hold integer ids that fit int64, or strings, such as str(id); got {found}. "
        f"{_SAME_EVERYWHERE}"
    )


MAX_GROUPS = 1000
_CONTINUOUS = (
    "For a continuous attribute such as age, cut it into bands first, as with pandas.cut or "
    "torch.bucketize(age, torch.tensor([40, 65]))."
)


@dataclass(frozen=True)
class GroupNames:
    names: tuple[Name, ...]

    @classmethod
    def of(cls, given: Any) -> "GroupNames":
        names = name_list("group_names", given)
        if len(names) > MAX_GROUPS:
            raise ValueError(
                f"There are {len(names):,} groups, but at most {MAX_GROUPS:,} are taken. "
                f"{_CONTINUOUS} If these are ids of patients or documents whose rows depend on one "
                "another, pass them as cluster to the robust report."
            )
        if any(isinstance(name, int) and not -(2**63) <= name < 2**63 for name in names):
            raise ValueError("Groups that are integers must fit int64. Pass them as strings.")
        return cls(names)

    @classmethod
    def read(cls, groups: Any, given: Any) -> tuple["GroupNames", Any]:
        """Return the names, by default the sorted distinct entries, and the entries as read."""
        entries = read_groups(groups)
        if given is not None:
            return cls.of(given), entries
        distinct = _distinct(entries.cpu()) if isinstance(entries, Tensor) else entries.distinct
        names = set(map(plain_name, distinct))
        for name in names:
            _check_kind(name)
        if len({isinstance(name, str) for name in names}) != 1:
            found = "both strings and numbers" if names else "nothing"
            raise ValueError(f"groups holds {found}, so their names are unclear. Pass group_names.")
        banded = not isinstance(entries, Tensor) and all(map(is_band, distinct))
        return cls.of(sorted(distinct if banded else names)), entries

    def __len__(self) -> int:
        return len(self.names)

    @property
    def digest(self) -> str:
        return hashlib.sha256(ascii(list(self.names)).encode()).hexdigest()[:16]

    def indices(self, groups: Any, validate: bool) -> Tensor:
        """Return each row's index among the names, as int64.

        An unknown group raises, but on an accelerator and without `validate` it gets len(self).
        """
        entries = read_groups(groups)
        self._warn_if_ambiguous(entries)
        if not isinstance(entries, Tensor):
            return self._look_up(entries)
        whole, numbers = entries.long(), self._numbers()
        if numbers == list(range(len(self))):
            index = found = whole.clamp(0, len(self) - 1)
        else:
            known, order = tensor_without_wait(numbers, torch.int64, entries.device).sort()
            place = torch.searchsorted(known, whole.contiguous()).clamp_(max=len(self) - 1)
            index, found = order[place], known[place]
        unknown = found != entries
        if (validate or entries.is_cpu) and unknown.any():
            raise self._refusal(plain_name(entries[unknown][0]))
        return index.masked_fill_(unknown, len(self))

    def _warn_if_ambiguous(self, entries: Tensor | Categorical) -> None:
        """Warn of integers that are read as indices, but could be meant as names such as "2"."""
        if not (code := self._ambiguous_code) or is_settled("codes"):
            return
        if isinstance(entries, Categorical) or entries.is_cpu:
            seen = _distinct(entries) if isinstance(entries, Tensor) else entries.distinct
            codes = [x for x in map(plain_name, seen) if not isinstance(x, str)]
            if any(str(x) not in self.names for x in codes):
                settle("codes")  # An integer that is no name shows that these are indices.
                return
            if not codes:
                return
        warn_once(
            "codes",
            f"groups holds integers, which are read as indices into group_names. So {code} means "
            f"the group {self.names[int(code)]!r}, and not {code!r}. If they are the names "
            "themselves, give group_names as integers. Otherwise pass the names as groups.",
        )

    @cached_property
    def _ambiguous_code(self) -> str | None:
        """The first name that is also the index of another name, or None."""
        indices = {str(i) for i in range(len(self))}
        return next(
            (str(x) for i, x in enumerate(self.names) if x in indices and x != str(i)), None
        )

    def _numbers(self) -> list[int]:
        """Return the number that stands for each group: its name, or the index of a string."""
        return [i if isinstance(name, str) else int(name) for i, name in enumerate(self.names)]

    def _look_up(self, entries: Categorical) -> Tensor:
        index = {key: i for keys in (self._numbers(), self.names) for i, key in enumerate(keys)}
        found = []
        for name in map(plain_name, entries.distinct):
            if name not in index:
                raise self._refusal(name)
            found.append(index[name])
        return entries.codes.new_tensor(found)[entries.codes]

    def _refusal(self, entry: Any) -> ValueError:
        _check_kind(entry)
        index = ""
        if isinstance(self.names[0], str) and type(entry) is int:
            index = ", nor an index into them"
        return ValueError(
            f"groups holds {entry!r}, which is not one of group_names{index}: "
            f"{list(self.names)!r:.300}. Add it to group_names."
        )


def read_groups(groups: Any) -> Tensor | Categorical:
    """Read the groups as a flat sequence, with one for each row."""
    if isinstance(groups, Categorical):
        return groups
    entries = read_ids("groups", groups)
    values = entries if isinstance(entries, Tensor) else entries.codes
    if any(size != 1 for size in values.shape[1:]):
        raise ValueError(
            f"groups has the shape {tuple(values.shape)}, but needs one entry for each row. For "
            "two attributes, join their names, or make a report for each."
        )
    line = values.reshape(-1)
    return line if isinstance(entries, Tensor) else entries._replace(codes=line)


def _distinct(numbers: Tensor) -> list[float]:
    if len(numbers) and not numbers.is_floating_point():
        low, high = map(int, numbers.long().aminmax())
        if high - low < 2**16:  # Counting is then several times as fast as sorting.
            present = (numbers.long() - low).bincount().nonzero()[:, 0] + low
            return present.to(numbers.dtype).tolist()
    return list(numbers.unique().tolist())


def _check_kind(entry: Any) -> None:
    if isinstance(entry, str | int):
        return
    if is_missing(entry):
        raise missing("groups", repr(entry))
    advice = f" {_CONTINUOUS}" if isinstance(entry, float) else ""
    raise ValueError(f"groups must hold {GROUP_KINDS}; got {entry!r:.200}.{advice}")
