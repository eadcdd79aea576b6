"""The stores that keep each group's samples apart, in one tensor that syncs as a whole.

They wrap the store of the same report without groups. After the named groups comes one more, for
the unknown ones that an unvalidated update lets through.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from .._inputs.batch import Batch, BinaryProblems
from .._inputs.conversion import tensor_without_wait
from .._inputs.ids import GroupNames
from .._inputs.options import Options
from .buckets import MAX_PROBLEMS, BucketStore, TableViews
from .exact import ExactStore, join
from .store import Collectives, Data, ProblemStore, Store, check_cells, of_entries
from .tables import GridStore

_DENOMINATOR = 1024  # Group g is kept as the key of the prediction g / 1024.
# Groups are evaluated together while they fill this share of their padded rows. Up to so many slots
# of padding are free, as they cost less than another pass.
_FILL, _SMALL = 0.8, 2**15

# A subset is some groups, a store with the problems of each, and its data. Groups vary fastest.
Subset = tuple[list[int], Store, Data]


def grouped_store(ungrouped: Store, groups: GroupNames) -> "GroupedStore":
    problems = ungrouped.num_problems
    total, each = problems * (len(groups) + 1), f" of {problems:,} classes" if problems > 1 else ""
    if isinstance(ungrouped, ExactStore):
        return _GroupedKeys(total, groups, ungrouped, ExactStore(problems + 1))
    if isinstance(ungrouped, GridStore):
        check_cells("resolution", ungrouped.cells, problems, least=2, groups=len(groups))
    if isinstance(ungrouped, BucketStore) and total > MAX_PROBLEMS:
        raise ValueError(
            f"The robust report keeps 3.9 MiB for each group and class, so {len(groups):,} "
            f"groups{each} would take more than 3 GiB. Merge small groups until there are at most "
            f"{MAX_PROBLEMS // problems - 1}."
        )
    return _GroupedTable(total, groups, ungrouped, replace(ungrouped, num_problems=total))


@dataclass(frozen=True)
class GroupedStore(Store):
    groups: GroupNames
    ungrouped: Store
    inner: Store  # the store that holds the data
    keeps_units = True

    @property
    def layout(self) -> str:
        return f"{self.ungrouped.layout},groups={len(self.groups)}:{self.groups.digest}"

    @abstractmethod
    def subsets(self, data: Data) -> Iterator[Subset]:
        """Yield subsets that together hold every group once, including the unknown one."""

    @abstractmethod
    def pooled(self, data: Data) -> Data:
        """Return the data of all groups together, as the store without groups keeps it."""

    def weights(self, data: Data) -> Tensor | None:
        """Return each named group's total weight, or None if the store keeps no weights."""
        if not isinstance(self.inner, BucketStore):
            return None
        totals = TableViews.of(data[0]).weight.sum((1, 2))
        return totals.view(self.ungrouped.num_problems, -1).sum(0)[:-1]

    def merge(self, data: Data, other: Data) -> Data:
        return self.inner.merge(data, other)

    def as_tensor(self, data: Data, device: torch.device) -> Tensor:
        return self.inner.as_tensor(data, device)

    def can_hold(self, state: Tensor) -> bool:
        return self.inner.can_hold(state)

    def combine(self, state: Tensor, ranks: Collectives) -> Data:
        return self.inner.combine(state, ranks)

    def checksum(self, state: Tensor) -> Tensor:
        return self.inner.checksum(state)

    def frequencies(self, state: Tensor) -> Tensor:
        return self.ungrouped.frequencies(self.pooled([state])[0])


class _GroupedTable(GroupedStore):
    """A table with a problem for each class and group. Tables read a batch's groups themselves."""

    def add_batch(
        self, data: Data, options: Options, batch: Batch, device: torch.device, in_place: bool
    ) -> Data:
        return self.inner.add_batch(data, options, batch, device, in_place)

    def subsets(self, data: Data) -> Iterator[Subset]:
        yield list(range(len(self.groups) + 1)), self.inner, data

    def pooled(self, data: Data) -> Data:
        tables = data[0].unflatten(1, (self.ungrouped.num_problems, -1)).unbind(2)
        return reduce(self.ungrouped.merge, ([table] for table in tables))


class _GroupedKeys(GroupedStore, ProblemStore):
    """The exact store with one more row, whose keys say the group."""

    def add(self, data: Data, batch: BinaryProblems, in_place: bool) -> Data:
        def with_group_row(flags: Tensor) -> Tensor:
            return torch.cat([flags, torch.zeros_like(flags[:1])])

        assert batch.group is not None
        group, ignored = of_entries(batch.group, batch, 0, batch.z.shape[1]), batch.ignored
        batch = batch._replace(
            z=torch.cat([batch.z, group.to(batch.z.dtype) / _DENOMINATOR]),
            y=with_group_row(batch.y),
            ignored=with_group_row(ignored)
            if ignored is not None and len(ignored) > 1
            else ignored,
        )
        return ExactStore(self.inner.num_problems).add(data, batch, in_place)

    def pooled(self, data: Data) -> Data:
        return [keys[:-1] for keys in data]

    def subsets(self, data: Data) -> Iterator[Subset]:
        """Yield groups of similar size together, since each is padded to the largest of them."""
        keys = join(data)
        padding, groups = torch.iinfo(keys.dtype).max, len(self.groups) + 1
        z = (keys[-1] >> 1).view(torch.float32 if keys.dtype == torch.int32 else torch.float64)
        group = (z * _DENOMINATOR).nan_to_num_(groups).clamp_(max=groups).short()  # ignored go last
        if keys.is_cpu:  # NumPy sorts 16-bit integers faster than torch.
            order = torch.from_numpy(group.numpy().argsort(kind="stable"))
        else:
            order = group.argsort()
        sizes = group.long().bincount(minlength=groups)[:groups].tolist()
        starts = [0, *torch.tensor(sizes, device="cpu").cumsum(0).tolist()]
        keys = keys[:-1].gather(1, order.expand(len(keys) - 1, -1))
        keys = torch.cat([keys, keys.new_full((len(keys), max(*sizes, 1)), padding)], dim=1)
        del z, group, order
        for chosen in _similar(sizes):
            width = max(sizes[chosen[0]], 1)
            start, size = (
                tensor_without_wait([x[i] for i in chosen], torch.int64, keys.device)
                for x in (starts, sizes)
            )
            rows = keys.unfold(1, width, 1)[:, start]
            rows.masked_fill_(torch.arange(width, device=keys.device) >= size[:, None], padding)
            yield chosen, ExactStore(len(keys) * len(chosen)), [rows.flatten(0, 1)]


def _similar(sizes: list[int]) -> Iterator[list[int]]:
    """Yield lists of indices whose sizes need little padding to the first, which is the largest."""
    chosen: list[int] = []
    total = 0
    for index in sorted(range(len(sizes)), key=lambda i: -sizes[i]):
        padded = sizes[chosen[0]] * (len(chosen) + 1) if chosen else 0
        if total + sizes[index] + _SMALL < _FILL * padded:
            yield chosen
            chosen, total = [], 0
        chosen.append(index)
        total += sizes[index]
    yield chosen
