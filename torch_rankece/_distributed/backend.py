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
            return own if own.type == kind else torch.device(kind, _own_index(module, group))
    return torch.device("cpu") if "cpu" in backends else own


def _own_index(module: Any, group: Any) -> int:
    bound = getattr(group or dist.group.WORLD, "bound_device_id", None)
    if bound is not None:
        return int(bound.index)
    # The current device is 0 until set_device() is called, and two ranks cannot share one.
    local_rank = int(os.environ.get("LOCAL_RANK", dist.get_rank()))
    return int(module.current_device() or local_rank % module.device_count())
