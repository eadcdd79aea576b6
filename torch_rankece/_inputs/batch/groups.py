"""Turn the group of each row into its index among the groups' names."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..._warnings import is_settled, settle, warn_once
from ..options.names import Name, is_band, name_list, plain
from .conversion import tensor_without_wait
from .ids import GROUP_KINDS, Categorical, is_missing, missing, read_ids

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
        names = set(map(plain, distinct))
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
            raise self._refusal(plain(entries[unknown][0]))
        return index.masked_fill_(unknown, len(self))

    def _warn_if_ambiguous(self, entries: Tensor | Categorical) -> None:
        """Warn of integers that are read as indices, but could be meant as names such as "2"."""
        if not (code := self._ambiguous_code) or is_settled("codes"):
            return
        if isinstance(entries, Categorical) or entries.is_cpu:
            seen = _distinct(entries) if isinstance(entries, Tensor) else entries.distinct
            codes = [x for x in map(plain, seen) if not isinstance(x, str)]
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
