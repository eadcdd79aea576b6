"""The interface of the stores, and what several of them share: tables, weights and hashes."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar, Protocol

import torch
from torch import Tensor

from .._inputs.batch import Batch, BinaryProblems, binary_problems
from .._inputs.options import Options, check_integer
from .._inputs.values import bad_weight
from .chunks import chunk_bounds
from .tally import Tally

Data = list[Tensor]


class Collectives(Protocol):
    """The collectives from which a store builds its sync."""

    relative_rank: float  # the rank over the world size

    def total(self, tensor: Tensor) -> Tensor: ...

    def gather(self, tensor: Tensor) -> Data: ...


@dataclass(frozen=True)
class Store(ABC):
    """A way to keep binary problems. Its `data` is held elsewhere."""

    num_problems: int
    keeps_units: ClassVar[bool] = False  # whether it reads a batch's rows, clusters and weights

    @property
    def fits_weights(self) -> bool:
        """Whether it serves a fit, which uses the weights even if the report does not."""
        return False

    @property
    @abstractmethod
    def layout(self) -> str:
        """A text that is equal for stores whose data can be merged."""

    @abstractmethod
    def add_batch(
        self, data: Data, options: Options, batch: Batch, device: torch.device, in_place: bool
    ) -> Data:
        """Return the data with the batch added, on `device`."""

    @abstractmethod
    def merge(self, data: Data, other: Data) -> Data: ...

    @abstractmethod
    def as_tensor(self, data: Data, device: torch.device) -> Tensor:
        """Return the data as one new tensor."""

    @abstractmethod
    def can_hold(self, state: Tensor) -> bool:
        """Return whether a stored tensor has this store's shape and dtype."""

    @abstractmethod
    def combine(self, state: Tensor, ranks: Collectives) -> Data:
        """Return the data of all ranks. Every rank must take the same steps, whatever it holds."""

    @abstractmethod
    def checksum(self, state: Tensor) -> Tensor:
        """Return an int64 that is equal for the same samples in any order, and 0 for none."""

    @abstractmethod
    def frequencies(self, state: Tensor) -> Tensor:
        """Count each outcome that the store tells apart, in one of the problems."""


class ProblemStore(Store):
    """A store that needs only a batch's binary problems."""

    def add_batch(
        self, data: Data, options: Options, batch: Batch, device: torch.device, in_place: bool
    ) -> Data:
        for chunk in batch.sample_chunks(options):
            data = self.add(data, binary_problems(options, chunk).to(device), in_place)
            in_place = True  # After the first chunk, the data is ours to change.
        return data

    @abstractmethod
    def add(self, data: Data, batch: BinaryProblems, in_place: bool) -> Data: ...


class TallyStore(ProblemStore):
    @abstractmethod
    def tallies(self, data: Data) -> Iterator[Tally]: ...


def spans(z: Tensor) -> Iterable[tuple[int, int]]:
    """Return the ranges of a chunk's samples that a table adds at a time.

    A CPU takes as many as fit its cache. An accelerator takes the whole chunk.
    """
    return chunk_bounds(len(z), z.shape[1], z.device, least=0 if z.is_cpu else z.shape[1])


def of_entries(by_row: Tensor, batch: BinaryProblems, start: int, stop: int) -> Tensor:
    """Return, for each of these entries, the column of `by_row` that belongs to its row."""
    if batch.entries_per_row == 1:
        return by_row[:, start:stop]
    row = torch.arange(start, stop, device=by_row.device) // batch.entries_per_row
    return by_row.gather(1, row.expand(len(by_row), -1))


MAX_CELLS = 2**24  # One problem may have so many bins or grid cells.
MAX_TOTAL_CELLS = 2**27  # All problems together may have so many, which take 3 GiB.


def check_cells(name: str, cells: int, num_problems: int, least: int, groups: int = 0) -> None:
    check_integer(name, cells, least, MAX_CELLS)
    rows = num_problems * (groups + 1)  # One more group takes the unknown ones.
    if int(cells) * rows > MAX_TOTAL_CELLS:
        counts = {"classes": num_problems, "groups": groups}
        each = " in each of ".join(f"{n:,} {kind}" for kind, n in counts.items() if n > 1)
        raise ValueError(
            f"{name}={cells:,} for each of {each} would exhaust memory: the product may be at "
            f"most {MAX_TOTAL_CELLS:,}, which is 3 GiB. Use {name}={MAX_TOTAL_CELLS // rows:,} or "
            "less."
        )


def may_change(data: Data, in_place: bool) -> bool:
    """Return whether a store's first tensor may be changed in place."""
    # A tensor made under inference mode cannot be changed outside it.
    return (
        bool(data)
        and in_place
        and (torch.is_inference_mode_enabled() or not data[0].is_inference())
    )


def writable(store: Store, data: Data, in_place: bool, device: torch.device) -> Tensor:
    """Return a store's one tensor, or a copy of it where it may not be changed."""
    return data[0] if may_change(data, in_place) else store.as_tensor(data, device)


class SumStore(Store):
    """Keep one tensor of a fixed shape, which adds up across batches and ranks."""

    dtype: ClassVar[torch.dtype] = torch.float64

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    def merge(self, data: Data, other: Data) -> Data:
        return [data[0] + other[0]] if data and other else data or other

    def as_tensor(self, data: Data, device: torch.device) -> Tensor:
        if data:
            return data[0].clone(memory_format=torch.contiguous_format)
        return torch.zeros(self.shape, dtype=self.dtype, device=device)

    def can_hold(self, state: Tensor) -> bool:
        return state.dtype == self.dtype and state.shape == self.shape

    def combine(self, state: Tensor, ranks: Collectives) -> Data:
        return [ranks.total(state)]


@dataclass(frozen=True)
class TableStore(SumStore, ProblemStore):
    """Keep three sums for each problem and cell, of which the first is a count.

    If it has more problems than a batch, they are those of each group, which vary fastest.
    """

    cells: int

    @property
    def shape(self) -> tuple[int, ...]:
        return 3, self.num_problems, self.cells

    @abstractmethod
    def _entries(self, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each sample's cell, and what the sample adds to the second and the third sum."""

    def add(self, data: Data, batch: BinaryProblems, in_place: bool) -> Data:
        table = writable(self, data, in_place, batch.z.device)
        for start, stop in spans(batch.z):
            z = batch.z[:, start:stop].nan_to_num().contiguous()  # NaN is ignored or raises later
            cell, *sums = self._entries(z, batch.y[:, start:stop].contiguous())
            entries = torch.stack([torch.ones_like(sums[0]), *sums])
            if batch.ignored is not None:
                entries.masked_fill_(batch.ignored[:, start:stop], 0)
            if batch.group is not None and len(z) < self.num_problems:
                cell = cell + self.cells * of_entries(batch.group, batch, start, stop)
            table.view(3, len(z), -1).scatter_add_(2, cell.expand_as(entries), entries)
        return [table]


def entry_weights(
    options: Options, batch: Batch, device: torch.device
) -> tuple[Tensor, Tensor, Tensor]:
    """Return each entry's weight, whether it counts, and whether its weight is bad, as float64."""
    ignored = batch.ignored(options)
    counted = torch.ones(batch.target.shape, dtype=torch.float64, device=device)
    if ignored is not None:
        counted.masked_fill_(ignored.to(device), 0)
    if batch.weight is None:
        return counted, counted, torch.zeros_like(counted)
    weight = batch.weight.to(device).double()
    good = (weight >= 0) & (weight < torch.inf)
    return weight.where(good, 0) * counted, counted, (~good).double()


def check_weights(bad: float, total: float) -> None:
    """Raise if an unvalidated update let bad weights into the state, or if their sum overflowed."""
    if bad:
        raise bad_weight(f"held {bad:,.0f} negative or non-finite values")
    if total == torch.inf:
        raise OverflowError("The weights add up to more than 1e308. Divide them by a constant.")


def splitmix64(x: Tensor) -> Tensor:
    """Apply SplitMix64, a bijection of int64 in which each bit depends on every bit of x."""
    x = x + _signed(0x9E3779B97F4A7C15)
    x = (x ^ _shifted(x, 30)) * _signed(0xBF58476D1CE4E5B9)
    x = (x ^ _shifted(x, 27)) * _signed(0x94D049BB133111EB)
    return x ^ _shifted(x, 31)


def weighted_checksum(numbers: Tensor) -> Tensor:
    """Return Σ number · splitmix64(its index), modulo 2⁶⁴."""
    flat, device = numbers.flatten(), numbers.device
    total = flat.new_zeros(())
    for start, stop in chunk_bounds(1, len(flat), device):
        total += (flat[start:stop] * splitmix64(torch.arange(start, stop, device=device))).sum()
    return total


def _signed(bits: int) -> int:
    return bits - 2**64


def _shifted(x: Tensor, bits: int) -> Tensor:
    """Shift right and fill with zeros, where >> would repeat the sign bit."""
    return (x >> bits) & ((1 << (64 - bits)) - 1)
