"""Choose the device from which a rank sends its tensors to the others."""

import os
from typing import Any

import torch
import torch.distributed as dist

_SEND_FROM_CPU = ("gloo", "mpi")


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
    return torch.device("cpu") if "cpu" in backends else own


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
