"""Everything seen so far. Functions, metrics and the callback all keep their batches in this."""

from collections.abc import Mapping
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor
from typing_extensions import NamedTuple

from .._autocast import without_autocast
from .._budgets import QUEUED_BATCHES, QUEUED_VALUES
from .._inputs.batch import Batch
from .._inputs.conversion import has_float64
from .._inputs.options import Options
from .._inputs.shapes import ONLY_INDEPENDENT, USE_ROBUST
from .._inputs.values import EXTREMES_LENGTH, batch_extremes, check_extremes, empty_extremes
from .._warnings import warn_once
from .exact import ExactStore
from .store import Store, TallyStore, check_cells
from .tables import GridStore

S = TypeVar("S", bound=Store, covariant=True)


def tally_store(options: Options, resolution: int | None) -> TallyStore:
    if resolution is None:
        return ExactStore(options.num_problems)
    check_cells("resolution", resolution, options.num_problems, least=2)
    return GridStore(options.num_problems, int(resolution))


class Samples(NamedTuple, Generic[S]):
    """The samples seen so far, as a store's data and a queue of batches still to be added.

    The lists are replaced and never changed, since `MetricCollection` shares them.
    """

    options: Options
    store: S
    device: torch.device  # the device of the results
    on_cpu: bool = False
    data: list[Tensor] = []  # noqa: RUF012
    unchecked: list[Tensor] = []  # noqa: RUF012  the extremes of values still to check, if any
    waiting: list[Tensor] = []  # noqa: RUF012
    entries_per_row: int = 1  # the most entries in a row of any batch

    @property
    def compute_device(self) -> torch.device:
        """The device on which the data is kept and the statistics run."""
        return torch.device("cpu") if self.on_cpu or not has_float64(self.device) else self.device

    def receive(self, batch: Batch) -> "Samples[S]":
        """Add or queue an accepted batch. Only this method may change a table in place."""
        if self.store.keeps_units:  # A queue would lose the rows, clusters and weights.
            return self.packed(batch.preds.device).add(batch, in_place=True)
        samples = self if fits_queue(self.waiting, batch) else self.packed(batch.preds.device)
        if queue := enqueued(samples.waiting, batch):
            return samples._replace(waiting=queue).with_rows_of(batch.entries_per_row)
        rest = samples._replace(waiting=[]).packed().with_rows_of(batch.entries_per_row)
        return rest.add(as_batch(samples.waiting, batch), in_place=True)

    def packed(self, device: torch.device | None = None) -> "Samples[S]":
        """Add the queued batches and move to the compute device, as the methods below need."""
        samples = self._replace(device=device or self.device, waiting=[])
        if self.data and self.data[0].device != samples.compute_device:
            samples = samples.emptied().merge(self.data, self.unchecked)
        return samples.add(as_batch(self.waiting)) if self.waiting else samples

    @without_autocast()
    def add(self, batch: Batch, in_place: bool = False) -> "Samples[S]":
        """Add an accepted batch at once."""
        options, unchecked, device = self.options, self.unchecked, self.compute_device
        if not options.validate_args:
            unchecked = _combined_extremes([*unchecked, batch_extremes(options, batch).to(device)])
        data = self.store.add_batch(self.data, options, batch, device, in_place)
        return self._replace(data=data, unchecked=unchecked).with_rows_of(batch.entries_per_row)

    def with_rows_of(self, entries: int) -> "Samples[S]":
        return self._replace(entries_per_row=entries) if entries > self.entries_per_row else self

    def independent(self, remedy: str = USE_ROBUST) -> "Samples[S]":
        """Warn if a row holds several entries, for a statistic that needs independent ones."""
        if self.entries_per_row > 1:
            warn_once(
                "dependence",
                f"Each row of the batch holds {self.entries_per_row:,} entries, such as pixels or "
                f"tokens, but {ONLY_INDEPENDENT} {remedy} If the entries are independent, flatten "
                "them.",
            )
        return self

    def merge(self, data: list[Tensor], unchecked: list[Tensor]) -> "Samples[S]":
        """Add tensors of the same layout, which the caller gives up."""
        data, unchecked = ([x.to(self.compute_device) for x in part] for part in (data, unchecked))
        merged = self.store.merge(self.data, data)
        return self._replace(data=merged, unchecked=_combined_extremes(self.unchecked + unchecked))

    def emptied(self) -> "Samples[S]":
        return self._replace(data=[], unchecked=[], waiting=[])

    def as_tensor(self) -> tuple[Tensor, Tensor]:
        """Return the data as one new tensor, and the extremes that are still unchecked."""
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


def _combined_extremes(extremes: list[Tensor]) -> list[Tensor]:
    return [torch.stack(extremes).amax(0)] if len(extremes) > 1 else extremes


# Queue copies of small batches and add them together, as their cost is in the number of calls.
#
# A queue is a list in which preds and target alternate.


def fits_queue(queue: list[Tensor], batch: Batch) -> bool:
    """Return whether the batch can be joined to those that wait. A large one would be copied."""
    if not queue or batch.preds.numel() >= QUEUED_VALUES:
        return False
    first, preds = queue[0], batch.preds
    same_types = first.dtype == preds.dtype and queue[1].dtype == batch.target.dtype
    return same_types and first.ndim == preds.ndim and first.device == preds.device


def enqueued(queue: list[Tensor], batch: Batch) -> list[Tensor] | None:
    """Return the queue with a copy of the batch, or None if it is full or `kept` would be lost."""
    batches = len(queue) // 2 + 1
    if (
        batch.kept is None
        and batches < QUEUED_BATCHES
        and batches * batch.preds.numel() < QUEUED_VALUES
    ):
        return [*queue, batch.preds.clone(), batch.target.clone()]
    return None


def as_batch(queue: list[Tensor], last: Batch | None = None) -> Batch:
    """Join the queued batches, followed by `last`, into one batch."""
    if last is not None:
        return as_batch([*queue, last.preds, last.target]) if queue else last
    if len(queue) == 2:
        return Batch(queue[0], queue[1])
    return Batch(torch.cat(queue[::2]), torch.cat(queue[1::2]))


# The state as it stands in a `state_dict`. See docs/reference/state-format.md.
#
# Every release must read what earlier ones wrote: a change here needs a new version and a
# migration.


VERSION = 1
ENTRIES = ("version", "layout", "data", "extremes")


def state_layout(options: Options, store: Store) -> str:
    """Return a text that is equal for states that can be merged or loaded into one another."""
    task = options.mode if options.task == "multiclass" else options.task
    return f"{task} {options.columns} {store.layout}"


def write_state(samples: Samples[Store]) -> dict[str, Tensor]:
    text = state_layout(samples.options, samples.store).encode()
    version = torch.tensor(VERSION, dtype=torch.int64, device="cpu")
    name = torch.tensor(list(text), dtype=torch.uint8, device="cpu")
    return dict(zip(ENTRIES, (version, name, *samples.as_tensor()), strict=True))


def read_state(entries: Mapping[str, Any], into: Samples[S]) -> Samples[S]:
    """Add a copy of a stored state to `into`."""
    if "version" in entries and int(entries["version"]) != VERSION:
        raise ValueError(
            f"The state has format version {int(entries['version'])}, but this release reads "
            f"version {VERSION}. Upgrade torch_rankece."
        )
    if missing := [name for name in ENTRIES if not isinstance(entries.get(name), Tensor)]:
        raise ValueError(f"The state is incomplete: it lacks the tensors {missing}.")
    check_layout(bytes(entries["layout"].int().tolist()).decode(errors="replace"), into)
    data, extremes = entries["data"], entries["extremes"]
    if not into.store.can_hold(data) or extremes.shape != (EXTREMES_LENGTH,):
        raise ValueError(
            f"The state is damaged: its data is {data.dtype} of shape {tuple(data.shape)} and its "
            f"extremes have shape {tuple(extremes.shape)}. Was it cast along with the weights?"
        )
    return into.merge([data.detach().clone()], [extremes.detach().float().clone()])


def check_layout(found: str, into: Samples[Store]) -> None:
    if found != (own := state_layout(into.options, into.store)):
        raise ValueError(
            f"The state was kept as {found!r}, but this metric keeps {own!r}. Create the metric "
            "with the same task, classes, mode, resolution and fixed bins."
        )
