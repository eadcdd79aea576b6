"""Combine a Trainer's ranks."""

from typing import Any

import torch
import torch.distributed as dist

from ..._distributed import sync
from ..._distributed.backend import is_initialized, sending_device
from ..._state.samples import S, Samples
from ..types import Trainer


class TrainerRanks:
    """The ranks that hold different samples. A single-device Trainer waits for nobody."""

    def __init__(self, trainer: Trainer, group: Any) -> None:
        self._several, self._device = trainer.world_size > 1, trainer.strategy.root_device
        if self._several and not is_initialized():
            raise RuntimeError(
                "CalibrationCallback needs torch.distributed to combine several ranks."
            )
        self._group = group or _data_parallel_group(trainer)

    def total(self, counts: list[list[int]]) -> list[list[int]]:
        if not self._several:
            return counts
        total = torch.tensor(counts, device=sending_device(self._device, self._group))
        dist.all_reduce(total, group=self._group)
        return total.tolist()

    def combine(self, samples: Samples[S]) -> Samples[S]:
        return sync.combine(samples, None, self._group) if self._several else samples


def gathered(values: Any) -> Any:
    """Turn a DTensor into a plain tensor of this rank's samples. All its ranks must call this."""
    if not hasattr(values, "full_tensor"):
        return values
    from torch.distributed.tensor import Replicate  # It is slow to load, and may be absent.

    names = values.device_mesh.mesh_dim_names or [None] * values.device_mesh.ndim
    placements = [
        placement if name == "data_parallel" and placement.is_shard(0) else Replicate()
        for name, placement in zip(names, values.placements, strict=True)
    ]
    with torch.no_grad():
        return values.redistribute(placements=placements).to_local()


def _data_parallel_group(trainer: Trainer) -> Any:
    """Return ModelParallelStrategy's data-parallel group, or else None, which means all ranks."""
    mesh: Any = getattr(trainer.strategy, "device_mesh", None)
    if "data_parallel" in (getattr(mesh, "mesh_dim_names", None) or ()):
        return mesh["data_parallel"].get_group()
    return None
