"""Combine the samples of all ranks. Every rank takes the same steps, whatever it holds."""

from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torchmetrics.utilities.distributed import gather_all_tensors

from .._state.samples import Samples

Gather = Callable[..., list[Tensor]]


def combine(samples: Samples, gather: Gather | None, group: Any) -> Samples:
    device = backend_device(samples.device, group)
    data, extremes = (x.to(device) for x in samples.whole())
    exchange = Exchange(extremes.view(torch.int32), gather or gather_all_tensors, group)
    parts = samples.store.combine(data, exchange)
    return samples.emptied().merge(parts, list(exchange.notes.view(torch.float32)))


def identical_on_all_ranks(samples: Samples, group: Any) -> bool:
    """Whether there are several ranks that hold the very same samples, going by a checksum."""
    checksum = samples.store.checksum(samples.whole()[0]).to(backend_device(samples.device, group))
    checksums = {int(x) for x in gather_all_tensors(checksum, group)}
    return dist.get_world_size(group) > 1 and len(checksums) == 1 and checksums != {0}


def backend_device(own: torch.device, group: Any) -> torch.device:
    """The device that the backend can send from, even if this rank's state is elsewhere."""
    backend = str(dist.get_backend(group)) if dist.is_available() and dist.is_initialized() else ""
    for name, kind in ("nccl", "cuda"), ("xccl", "xpu"):
        if name in backend:
            return own if own.type == kind else torch.device(kind)
    return torch.device("cpu") if "gloo" in backend else own


class Exchange:
    """One sync's collectives. Each rank's int32 note rides along with a total, into `notes`."""

    notes: Tensor

    def __init__(self, note: Tensor, gather: Gather, group: Any) -> None:
        self._note, self._gather, self._group = note, gather, group

    def each(self, tensor: Tensor) -> list[Tensor]:
        return self._gather(tensor, group=self._group)

    def total(self, tensor: Tensor) -> Tensor:
        if self._gather is not gather_all_tensors:
            self.notes = torch.stack(self.each(self._note))
            return torch.stack(self.each(tensor)).sum(0)
        slots = tensor.new_zeros(dist.get_world_size(self._group), len(self._note))
        slots[dist.get_rank(self._group)] = self._note
        message = torch.cat([tensor.flatten(), slots.flatten()])
        dist.all_reduce(message, group=self._group)
        self.notes = message[tensor.numel() :].view_as(slots).int()
        return message[: tensor.numel()].view_as(tensor)
