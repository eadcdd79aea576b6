"""The interface that every store implements."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar, Protocol

import torch
from torch import Tensor

from ..._inputs.batch.entries import Batch
from ..._inputs.batch.problems import BinaryProblems, binary_problems
from ..._inputs.options.shared import Options
from ..._tally.chunks import chunk_bounds
from ..._tally.tally import Tally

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
