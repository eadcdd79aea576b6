"""Everything seen so far. Functions, metrics and the callback all keep their batches in this."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._inputs.batch.conversion import has_float64
from .._inputs.batch.shapes import Batch, arrange
from .._inputs.batch.units import warn_of_dependence
from .._inputs.checks.values import (
    batch_extremes,
    check_batch,
    check_extremes,
    check_shape_alone,
    empty_extremes,
)
from .._inputs.options.shared import Options
from .._tally.tally import Tally
from .queue import as_batch, enqueued, fits_queue
from .stores.base import Store
from .stores.exact import ExactStore
from .stores.grid import GridStore
from .stores.table import check_cells


def tally_store(options: Options, resolution: int | None) -> Store:
    if resolution is None:
        return ExactStore(options.num_problems)
    check_cells("resolution", resolution, options.num_problems, least=2)
    return GridStore(options.num_problems, int(resolution))


def validated(options: Options, batch: Batch) -> Batch:
    """Check an arranged batch's values, if `validate_args` is set."""
    return (check_batch if options.validate_args else check_shape_alone)(options, batch)


class Samples(NamedTuple):
    """Its lists are replaced, never changed, since `MetricCollection` shares them."""

    options: Options
    store: Store
    device: torch.device  # of the results
    on_cpu: bool = False
    data: list[Tensor] = []  # noqa: RUF012
    unchecked: list[Tensor] = []  # noqa: RUF012  the extremes of values still to check, if any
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
        batch = validated(options, arrange(options, preds, target))
        if independent and batch.entries_per_row > 1:
            warn_of_dependence(batch.entries_per_row)
        store = store or ExactStore(options.num_problems)
        return cls(options, store, batch.preds.device).add(batch)

    @property
    def compute_device(self) -> torch.device:
        """Where the data is kept and the statistics run."""
        return torch.device("cpu") if self.on_cpu or not has_float64(self.device) else self.device

    def receive(self, batch: Batch) -> "Samples":
        """Take an accepted batch, now or later. Only this may change a table in place."""
        if self.store.keeps_units:  # which a queue does not
            return self.packed(batch.preds.device).add(batch, in_place=True)
        samples = self if fits_queue(self.waiting, batch) else self.packed(batch.preds.device)
        if queue := enqueued(samples.waiting, batch):
            return samples._replace(waiting=queue)
        rest = samples._replace(waiting=[]).packed()
        return rest.add(as_batch(samples.waiting, batch), in_place=True)

    def packed(self, device: torch.device | None = None) -> "Samples":
        """With no batch left waiting, and on the compute device. The methods below need this."""
        samples = self._replace(device=device or self.device, waiting=[])
        if self.data and self.data[0].device != samples.compute_device:
            samples = samples.emptied().merge(self.data, self.unchecked)
        return samples.add(as_batch(self.waiting)) if self.waiting else samples

    def add(self, batch: Batch, in_place: bool = False) -> "Samples":
        """Add an accepted batch at once."""
        options, unchecked, device = self.options, self.unchecked, self.compute_device
        if not options.validate_args:
            unchecked = _combined_extremes([*unchecked, batch_extremes(options, batch).to(device)])
        data = self.store.add_batch(self.data, options, batch, device, in_place)
        return self._replace(data=data, unchecked=unchecked)

    def merge(self, data: list[Tensor], unchecked: list[Tensor]) -> "Samples":
        """Add tensors of the same layout, which the caller gives up."""
        data, unchecked = ([x.to(self.compute_device) for x in part] for part in (data, unchecked))
        merged = self.store.merge(self.data, data)
        return self._replace(data=merged, unchecked=_combined_extremes(self.unchecked + unchecked))

    def emptied(self) -> "Samples":
        return self._replace(data=[], unchecked=[], waiting=[])

    def as_tensor(self) -> tuple[Tensor, Tensor]:
        """The data as one new tensor, and the unchecked extremes."""
        extremes = (
            self.unchecked[0].clone() if self.unchecked else empty_extremes(self.compute_device)
        )
        return self.store.as_tensor(self.data, self.compute_device), extremes

    def checked_data(self) -> list[Tensor]:
        for extremes in self.unchecked:
            check_extremes(self.options, extremes)
        return self.data or [self.store.as_tensor([], self.compute_device)]

    def to_result_device(self, result: Tensor) -> Tensor:
        return (result if has_float64(self.device) else result.float()).to(self.device)

    def tallies(self) -> Iterator[Tally]:
        return self.store.tallies(self.checked_data())


def _combined_extremes(extremes: list[Tensor]) -> list[Tensor]:
    return [torch.stack(extremes).amax(0)] if len(extremes) > 1 else extremes
