"""Everything seen so far. Functions, metrics and the callback all keep their batches in this."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._inputs.conversion import has_float64
from .._inputs.options import Options
from .._inputs.problems import binary_problems
from .._inputs.shapes import Batch, arrange
from .._inputs.units import warn_of_dependence
from .._inputs.values import check_batch, check_record, check_shape_alone, empty_record, record
from .._tally.tally import Tally
from .exact import ExactStore
from .grid import GridStore
from .store import Store
from .table import check_cells
from .waiting import alike, extended, joined


def tally_store(options: Options, resolution: int | None) -> Store:
    if resolution is None:
        return ExactStore(options.rows)
    check_cells("resolution", resolution, options.rows, least=2)
    return GridStore(options.rows, int(resolution))


def accept(options: Options, batch: Batch) -> Batch:
    """Check an arranged batch's values, if `validate_args` is set."""
    return (check_batch if options.validate_args else check_shape_alone)(options, batch)


class Samples(NamedTuple):
    """Its lists are replaced, never changed, since `MetricCollection` shares them."""

    options: Options
    store: Store
    device: torch.device  # of the results
    on_cpu: bool = False
    data: list[Tensor] = []  # noqa: RUF012
    unchecked: list[Tensor] = []  # noqa: RUF012  the record of values still to check, if any
    waiting: list[Tensor] = []  # noqa: RUF012

    @classmethod
    def of(
        cls,
        options: Options,
        preds: Any,
        target: Any,
        store: Store | None = None,
        *,
        independent: bool = False,
    ) -> "Samples":
        """`independent` says that the caller will take the samples to be so."""
        batch = accept(options, arrange(options, preds, target))
        if independent and batch.entries_per_row > 1:
            warn_of_dependence(batch.entries_per_row)
        return cls(options, store or ExactStore(options.rows), batch.preds.device).add(batch)

    @property
    def home(self) -> torch.device:
        """Where the data is kept and the statistics run."""
        return torch.device("cpu") if self.on_cpu or not has_float64(self.device) else self.device

    def receive(self, batch: Batch) -> "Samples":
        """Take an accepted batch, now or later. Only this may change a table in place."""
        if self.store.keeps_units:  # which a queue does not
            return self.packed(batch.preds.device).add(batch, in_place=True)
        samples = self if alike(self.waiting, batch) else self.packed(batch.preds.device)
        if queue := extended(samples.waiting, batch):
            return samples._replace(waiting=queue)
        rest = samples._replace(waiting=[]).packed()
        return rest.add(joined(samples.waiting, batch), in_place=True)

    def packed(self, device: torch.device | None = None) -> "Samples":
        """With no batch left waiting, and all data at home. Everything below needs this."""
        samples = self._replace(device=device or self.device, waiting=[])
        if self.data and self.data[0].device != samples.home:
            samples = samples.emptied().merge(self.data, self.unchecked)
        return samples.add(joined(self.waiting)) if self.waiting else samples

    def add(self, batch: Batch, in_place: bool = False) -> "Samples":
        """Add an accepted batch at once."""
        options, unchecked = self.options, self.unchecked
        if not options.validate_args:
            unchecked = _worst([*unchecked, record(options, batch).to(self.home)])
        new = binary_problems(options, batch)
        return self._replace(
            data=self.store.add(self.data, new.to(self.home), in_place), unchecked=unchecked
        )

    def merge(self, data: list[Tensor], unchecked: list[Tensor]) -> "Samples":
        """Add tensors of the same layout, which the caller gives up."""
        data, unchecked = ([x.to(self.home) for x in part] for part in (data, unchecked))
        merged = self.store.merge(self.data, data)
        return self._replace(data=merged, unchecked=_worst(self.unchecked + unchecked))

    def emptied(self) -> "Samples":
        return self._replace(data=[], unchecked=[], waiting=[])

    def whole(self) -> tuple[Tensor, Tensor]:
        """The data as one new tensor, and the record."""
        extremes = self.unchecked[0].clone() if self.unchecked else empty_record(self.home)
        return self.store.whole(self.data, self.home), extremes

    def checked_data(self) -> list[Tensor]:
        for extremes in self.unchecked:
            check_record(self.options, extremes)
        return self.data or [self.store.whole([], self.home)]

    def deliver(self, result: Tensor) -> Tensor:
        return (result if has_float64(self.device) else result.float()).to(self.device)

    def tallies(self) -> Iterator[Tally]:
        return self.store.tallies(self.checked_data())


def _worst(records: list[Tensor]) -> list[Tensor]:
    return [torch.stack(records).amax(0)] if len(records) > 1 else records
