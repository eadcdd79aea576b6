"""Keep the ranks in step, so that they all succeed or all raise."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist

from .._state.samples import S, Samples
from .backend import is_initialized, sending_device

T = TypeVar("T")
_CPU = torch.device("cpu")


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
        if not self.are_several:
            return samples
        from .sync import combine  # It loads torchmetrics, which takes seconds.

        return combine(samples, None, self.group)

    def _gathered(self, value: Any) -> list[Any]:
        values: list[Any] = [None] * dist.get_world_size(self.group)
        device = sending_device(self.device, self.group)
        # An object is sent from the current device, which need not be this rank's.
        with nullcontext() if device == _CPU else getattr(torch, device.type).device(device):
            dist.all_gather_object(values, value, self.group)
        return values
