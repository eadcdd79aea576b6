"""Combine what the ranks hold. Every rank takes the same steps, so all succeed or all raise."""

import math
import os
from collections import defaultdict
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .._state.samples import S, Samples
from .._warnings import warn_once

T = TypeVar("T")
Gather = Callable[..., list[Tensor]]
_CPU = torch.device("cpu")
_SEND_FROM_CPU = ("gloo", "mpi")
_PADDED = (
    "accelerate fills up a short last batch with copies of other samples. Unless you removed them, "
    "this metric counts them, which inflates rankECE and can make a calibrated model fail its "
    "test. Loop with `for batch, real in torch_rankece.unpadded(loader)`, and give the metric "
    "`preds[real], target[real]`."
)


class Ranks(NamedTuple):
    """The ranks that hold different samples. If there is only one, it waits for nobody."""

    group: Any
    are_several: bool
    device: torch.device = _CPU  # The model of this rank is on it.

    @classmethod
    def of(cls, group: Any, sync: bool, device: torch.device = _CPU) -> "Ranks":
        return cls(group, sync and is_initialized() and dist.get_world_size(group) > 1, device)

    @property
    def is_first(self) -> bool:
        return not self.are_several or dist.get_rank(self.group) == 0

    def each(self, work: Callable[[], T]) -> list[T]:
        """Do the work on every rank, and return all their results. If any raises, all do."""
        if not self.are_several:
            return [work()]
        try:
            result = work()
        except BaseException as error:
            self._gathered((None, f"{type(error).__name__}: {error}"))
            raise
        outcomes = self._gathered((result, None))
        for rank, (_, failure) in enumerate(outcomes):
            if failure is not None:
                raise ValueError(f"calibrate stopped, because rank {rank} raised {failure}")
        return [result for result, _ in outcomes]

    def total(self, counts: list[list[int]]) -> list[list[int]]:
        if not self.are_several:
            return counts
        total = torch.tensor(counts, device=sending_device(self.device, self.group))
        dist.all_reduce(total, group=self.group)
        return total.tolist()

    def combined(self, samples: Samples[S]) -> Samples[S]:
        return combine(samples, None, self.group) if self.are_several else samples

    def _gathered(self, value: Any) -> list[Any]:
        values: list[Any] = [None] * dist.get_world_size(self.group)
        device = sending_device(self.device, self.group)
        # An object is sent from the current device, which need not be this rank's.
        with nullcontext() if device == _CPU else getattr(torch, device.type).device(device):
            dist.all_gather_object(values, value, self.group)
        return values


def is_initialized() -> bool:
    return dist.is_available() and dist.is_initialized()


def sending_device(own: torch.device, group: Any) -> torch.device:
    """Return a device to send from, whose type is the same on all ranks wherever their state is."""
    if not is_initialized():
        return own
    # get_backend() is "undefined" if init_process_group() was given none.
    backends = dict(entry.split(":") for entry in dist.get_backend_config(group).split(","))
    for kind, backend in backends.items():
        module = getattr(torch, kind, None)
        if kind != "cpu" and backend not in _SEND_FROM_CPU and module and module.is_available():
            return torch.device(kind, _index(module, group, own.type == kind, own.index))
    return _CPU if "cpu" in backends else own


def _index(module: Any, group: Any, holds_state: bool, own: int | None) -> int:
    """Return the index of this rank's accelerator, which no other rank of the group sends from."""
    bound = getattr(group or dist.group.WORLD, "bound_device_id", None)
    if bound is not None:  # NCCL refuses any other device.
        return int(bound.index)
    if holds_state:  # Loading a checkpoint can put every rank's model on device 0.
        return int(own or module.current_device())
    # The current device is 0 until set_device() is called.
    local_rank = int(os.environ.get("LOCAL_RANK", dist.get_rank()))
    return int(module.current_device() or local_rank % module.device_count())


def combine(
    samples: Samples[S], gather: Gather | None, group: Any, padded: bool = False
) -> Samples[S]:
    """Return the samples of all ranks, counting only once those of ranks that repeat each other.

    `padded` says that samples were added during a batch that accelerate padded.
    """
    exchange = _Exchange(samples, gather, group)
    combined = samples.store.combine(exchange.data, exchange)
    if padded and exchange.ranks_differ:  # They agree after gather_for_metrics, which trims.
        warn_once("padded batch", _PADDED)
    return samples.emptied().merge(combined, [exchange.extremes])


class _Exchange:
    """Run the collectives of one sync, leaving out the ranks that repeat another.

    A store must call `total` first. That call also carries each rank's checksum and the extremes of
    its unchecked values, and finds the ranks to leave out.
    """

    def __init__(self, samples: Samples[Any], gather: Gather | None, group: Any) -> None:
        from torchmetrics.utilities.distributed import gather_all_tensors  # It is slow to load.

        device = sending_device(samples.device, group)
        self.data, self.extremes = (x.to(device) for x in samples.as_tensor())
        self._store, self._gather, self._group = samples.store, gather or gather_all_tensors, group
        self._is_custom = self._gather is not gather_all_tensors
        self._repeats: set[int] = set()
        self.ranks_differ = False
        self.relative_rank = (
            dist.get_rank(group) / dist.get_world_size(group) if is_initialized() else 0.0
        )

    def gather(self, tensor: Tensor) -> list[Tensor]:
        parts = self._gather(tensor, group=self._group)
        return [part for rank, part in enumerate(parts) if rank not in self._repeats]

    def total(self, tensor: Tensor) -> Tensor:
        checksum = self._store.checksum(self.data)[None]
        header = torch.cat([checksum.view(torch.int32), self.extremes.view(torch.int32)])
        total, headers = self._total_and_headers(tensor, header)
        self.extremes = headers[:, 2:].view(torch.float32).amax(0)
        checksums = headers[:, :2].flatten().clone().view(torch.int64).tolist()
        self.ranks_differ = len(set(checksums) - {0}) > 1  # An empty rank's checksum is 0.
        if equal := equal_ranks(checksums):
            own = negative_log_likelihood(self._store.frequencies(self.data)).float()[None]
            own = own.view(torch.int32).to(header.device)
            unlikeliness = self._total_and_headers(tensor.new_zeros(1), own)[1].view(torch.float32)
            self._repeats = repeated_ranks(equal, unlikeliness.flatten().tolist())
        return self._total_and_headers(tensor, header)[0] if self._repeats else total

    def _total_and_headers(self, tensor: Tensor, header: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sum of `tensor` over the ranks that count, and every rank's int32 header.

        Without a custom gather this takes one all-reduce, in which each header has its own slot.
        """
        if self._is_custom:
            headers = torch.stack(self._gather(header, group=self._group))
            return torch.stack(self.gather(tensor)).sum(0), headers
        rank = dist.get_rank(self._group)
        slots = tensor.new_zeros(dist.get_world_size(self._group), len(header))
        slots[rank] = header
        message = torch.cat([tensor.flatten(), slots.flatten()])
        total, headers = message[: tensor.numel()], message[tensor.numel() :]
        if rank in self._repeats:
            total.zero_()
        dist.all_reduce(message, group=self._group)
        return total.view_as(tensor), headers.view_as(slots).int()


# The chance of dropping an independent rank is at most this. A run has many syncs, so it is small.
_CHANCE = 1e-6


def equal_ranks(checksums: list[int]) -> list[list[int]]:
    """Return the sets of two or more ranks with equal checksums, leaving out empty ranks."""
    ranks = defaultdict(list)
    for rank, checksum in enumerate(checksums):
        ranks[checksum].append(rank)
    return [same for checksum, same in ranks.items() if checksum and len(same) > 1]


def negative_log_likelihood(frequencies: Tensor) -> Tensor:
    """Return -log of the highest chance that any law gives these counts of independent draws."""
    k = frequencies.cpu().double()
    n = k.sum()
    log_likelihood = (n + 1).lgamma() - (k + 1).lgamma().sum() + k.xlogy(k / n.clamp(min=1)).sum()
    return -log_likelihood


def repeated_ranks(equal: list[list[int]], unlikeliness: list[float]) -> set[int]:
    """Return the ranks to leave out of a sync, and warn if there are any.

    They are all but the first of each set in `equal` whose agreement chance cannot explain.
    `unlikeliness` holds the `negative_log_likelihood` of each rank's samples.
    """
    found = set()
    for first, *others in equal:
        choices = math.log(math.comb(len(unlikeliness), len(others) + 1))
        if choices - len(others) * unlikeliness[first] < math.log(_CHANCE):
            found.update(others)
    if found:
        everyone = len(found) == len(unlikeliness) - 1
        # This advice holds only if all ranks agree. Otherwise not syncing would lose samples.
        gathered = (
            " If they were gathered already, as by gather_for_metrics or for compute_metrics, give "
            "the metric sync_on_compute=False; with the callback, let the step return only its "
            "own rank's."
        )
        warn_once(
            "identical ranks",
            f"{'Every rank' if everyone else 'Several ranks'} saw the same samples, which are "
            "counted once. Shard the data, or pass the data-parallel process_group."
            f"{gathered if everyone else ''}",
        )
    return found
