"""Combine the samples of all ranks. Every rank takes the same steps, whatever it holds."""

from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torchmetrics.utilities.distributed import gather_all_tensors

from .._samples.exact import ExactStore, widen
from .._samples.samples import Samples

Gather = Callable[..., list[Tensor]]


def combine(samples: Samples, gather: Gather | None, group: Any) -> Samples:
    gather = gather or gather_all_tensors
    device = backend_device(samples.device, group)
    data, extremes = (x.to(device) for x in samples.whole())
    if isinstance(samples.store, ExactStore):
        parts, records = _gather_keys(data, extremes, gather, group)
    elif gather is gather_all_tensors:
        parts, records = _reduce_table(data, extremes, group)
    else:
        parts = [torch.stack(gather(data, group=group)).sum(0)]
        records = gather(extremes, group=group)
    return samples.emptied().merge(parts, records)


def identical_on_all_ranks(samples: Samples, group: Any) -> bool:
    """Whether there are several ranks that hold the very same samples, going by a checksum."""
    data = samples.whole()[0]
    if isinstance(samples.store, ExactStore):
        data = data.masked_fill(data == torch.iinfo(data.dtype).max, 0)
    else:
        data = data * torch.arange(1, data.shape[-1] + 1, device=data.device)
    checksum = data.sum().to(backend_device(samples.device, group))
    checksums = {int(x) for x in gather_all_tensors(checksum, group)}
    return dist.get_world_size(group) > 1 and len(checksums) == 1 and checksums != {0}


def backend_device(own: torch.device, group: Any) -> torch.device:
    """The device that the backend can send from, even if this rank's state is elsewhere."""
    backend = str(dist.get_backend(group)) if dist.is_available() and dist.is_initialized() else ""
    for name, kind in ("nccl", "cuda"), ("xccl", "xpu"):
        if name in backend:
            return own if own.type == kind else torch.device(kind)
    return torch.device("cpu") if "gloo" in backend else own


def _gather_keys(
    keys: Tensor, extremes: Tensor, gather: Gather, group: Any
) -> tuple[list[Tensor], list[Tensor]]:
    wide = extremes.new_full((1,), keys.dtype == torch.int64)
    headers = gather(torch.cat([wide, extremes]), group=group)
    if any(header[0] for header in headers):
        keys = widen(keys)
    return gather(keys, group=group), [header[1:] for header in headers]


def _reduce_table(table: Tensor, extremes: Tensor, group: Any) -> tuple[list[Tensor], list[Tensor]]:
    # Each rank's record rides along in a slot of its own, as bits, so one all-reduce does it all.
    slots = table.new_zeros(dist.get_world_size(group), len(extremes))
    slots[dist.get_rank(group)] = extremes.view(torch.int32)
    message = torch.cat([table.flatten(), slots.flatten()])
    dist.all_reduce(message, group=group)
    total, bits = message.split([table.numel(), slots.numel()])
    return [total.view_as(table)], list(bits.view_as(slots).int().view(torch.float32))
