"""Combine the samples of all ranks. Every rank takes the same steps, whatever it holds."""

from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torchmetrics.utilities.distributed import gather_all_tensors

from .._state.samples import S, Samples
from .backend import is_initialized, sending_device
from .repeats import equal_ranks, negative_log_likelihood, repeats

Gather = Callable[..., list[Tensor]]


def combine(samples: Samples[S], gather: Gather | None, group: Any) -> Samples[S]:
    """Return the samples of all ranks, counting only once those of ranks that repeat each other."""
    device = sending_device(samples.device, group)
    data, extremes = (x.to(device) for x in samples.as_tensor())
    exchange = _Exchange(samples, data, extremes, gather or gather_all_tensors, group)
    return samples.emptied().merge(samples.store.combine(data, exchange), [exchange.extremes])


class _Exchange:
    """Run the collectives of one sync, leaving out the ranks that repeat another.

    A store must call `total` first. That call also carries each rank's checksum and the extremes of
    its unchecked values, and finds the ranks to leave out.
    """

    def __init__(
        self, samples: Samples[Any], data: Tensor, extremes: Tensor, gather: Gather, group: Any
    ) -> None:
        self._store, self._data, self.extremes = samples.store, data, extremes
        self._gather, self._group = gather, group
        self._repeats: set[int] = set()
        self.relative_rank = (
            dist.get_rank(group) / dist.get_world_size(group) if is_initialized() else 0.0
        )

    def gather(self, tensor: Tensor) -> list[Tensor]:
        parts = self._gather(tensor, group=self._group)
        return [part for rank, part in enumerate(parts) if rank not in self._repeats]

    def total(self, tensor: Tensor) -> Tensor:
        checksum = self._store.checksum(self._data)[None]
        header = torch.cat([checksum.view(torch.int32), self.extremes.view(torch.int32)])
        total, headers = self._total_and_headers(tensor, header)
        self.extremes = headers[:, 2:].view(torch.float32).amax(0)
        if equal := equal_ranks(headers[:, :2].flatten().clone().view(torch.int64).tolist()):
            own = (
                negative_log_likelihood(self._store.frequencies(self._data))
                .float()[None]
                .to(header.device)
            )
            unlikeliness = self._total_and_headers(tensor.new_zeros(1), own.view(torch.int32))[1]
            self._repeats = repeats(equal, unlikeliness.view(torch.float32).flatten().tolist())
        return self._total_and_headers(tensor, header)[0] if self._repeats else total

    def _total_and_headers(self, tensor: Tensor, header: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sum of `tensor` over the ranks that count, and every rank's int32 header.

        Without a custom gather this takes one all-reduce, in which each header has its own slot.
        """
        if self._gather is not gather_all_tensors:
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
