"""Turn the group of each row into its index among the groups' names."""

import hashlib
from collections import defaultdict
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..options.names import Name, name_list, plain
from .conversion import as_tensor, tensor_without_wait

MAX_GROUPS = 1000
_CONTINUOUS = (
    "For a continuous attribute such as age, cut it into bands first, as with "
    "torch.bucketize(age, torch.tensor([40, 65]))."
)


class _Categorical(NamedTuple):
    """Entries that are Python objects, read once."""

    distinct: list[Any]
    codes: Tensor  # each row's index into them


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
        """The names that were `given`, or else the distinct entries; and the entries, read once."""
        entries = read_groups(groups)
        if given is not None:
            return cls.of(given), entries
        distinct = _distinct(entries.cpu()) if isinstance(entries, Tensor) else entries.distinct
        names = set(map(plain, distinct))
        for name in names:
            _check_kind(name)
        if len({isinstance(name, str) for name in names}) != 1:
            found = "both strings and numbers" if names else "nothing"
            raise ValueError(f"groups holds {found}, so their names are unclear. Pass group_names.")
        return cls.of(sorted(names)), entries

    def __len__(self) -> int:
        return len(self.names)

    @property
    def digest(self) -> str:
        return hashlib.sha256(ascii(list(self.names)).encode()).hexdigest()[:16]

    def indices(self, groups: Any, validate: bool) -> Tensor:
        """int64, one a row. If not validated, an unknown group on a device gets len(self)."""
        entries = read_groups(groups)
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
            raise self._refusal(plain(entries[unknown][0]))
        return index.masked_fill_(unknown, len(self))

    def _numbers(self) -> list[int]:
        """The number that stands for each group: its name, or the index of a string."""
        return [i if isinstance(name, str) else int(name) for i, name in enumerate(self.names)]

    def _look_up(self, entries: _Categorical) -> Tensor:
        index = {key: i for keys in (self._numbers(), self.names) for i, key in enumerate(keys)}
        found = []
        for name in map(plain, entries.distinct):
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


def read_groups(groups: Any) -> Tensor | _Categorical:
    """In a line: numbers that have a dtype as a tensor, and anything else as categories."""
    if isinstance(groups, _Categorical):
        return groups
    if isinstance(groups, list) and groups and isinstance(groups[0], str):
        with suppress(TypeError):  # an unhashable entry, which is named below
            return _categorical(groups)
    if groups is None or np.ma.is_masked(groups):
        _check_kind(None)
    if not isinstance(groups, Tensor):
        # Without dtype=object, NumPy would turn a NaN among strings into the text "nan".
        groups = np.asarray(groups, dtype=None if hasattr(groups, "dtype") else object)
    if groups.ndim and any(size != 1 for size in groups.shape[1:]):
        raise ValueError(
            f"groups has the shape {tuple(groups.shape)}, but needs one entry for each row. For "
            "two attributes, join their names, or make a report for each."
        )
    groups = groups.reshape(-1)
    if isinstance(groups, Tensor) or groups.dtype.kind in "biuf":
        return as_tensor("groups", groups)
    entries: list[Any] = groups.tolist()
    try:
        return _categorical(entries)
    except TypeError:
        for entry in entries:
            if not isinstance(entry, Hashable):
                _check_kind(entry)
        raise


def _categorical(entries: list[Any]) -> _Categorical:
    code: dict[Any, int] = defaultdict(count().__next__)
    codes = np.fromiter(map(code.__getitem__, entries), np.int64, len(entries))
    return _Categorical(list(code), torch.from_numpy(codes))


def _distinct(numbers: Tensor) -> list[float]:
    if len(numbers) and not numbers.is_floating_point():
        low, high = map(int, numbers.long().aminmax())
        if high - low < 2**16:  # counting is then several times as fast as sorting
            present = (numbers.long() - low).bincount().nonzero()[:, 0] + low
            return present.to(numbers.dtype).tolist()
    return list(numbers.unique().tolist())


def _check_kind(entry: Any) -> None:
    if isinstance(entry, str | int):
        return
    if entry is None or str(entry) in ("nan", "<NA>", "NaT"):
        raise ValueError(
            f"groups holds a missing value ({entry!r}). Give such rows a group of their own, such "
            "as 'unknown', or leave them out."
        )
    advice = f" {_CONTINUOUS}" if isinstance(entry, float) else ""
    raise ValueError(f"groups must hold strings, integers or booleans; got {entry!r:.200}.{advice}")
