"""Find the duplicates with which `DistributedSampler` gives every rank the same length.

Each duplicate is its original's neighbour after sorting, and adds r²/n to rankECE.
"""

import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

from torch.utils.data import BatchSampler, DistributedSampler

Batch = TypeVar("Batch")

# The samplers known to deal out samples in turn, with the padding last. The second is Lightning's.
_DEALERS = ("DistributedSampler.__iter__", "DistributedSamplerWrapper.__iter__")


class Padding(NamedTuple):
    """A rank has at most one duplicate, which ends its last batch."""

    batch: int
    real: int  # the samples before it in that batch


def unpadded(loader: Iterable[Batch]) -> Iterator[tuple[Batch, slice]]:
    """Yield each batch with the slice of it that is not a `DistributedSampler`'s padding.

    `CalibrationCallback` does this by itself; use it in your own loops. Without such a sampler
    every slice is the whole batch. If the padding cannot be located, it is kept with a warning.

    Example:
        >>> from torch.utils.data import DataLoader, DistributedSampler
        >>> data = [10, 11, 12, 13, 14]
        >>> sampler = DistributedSampler(data, num_replicas=2, rank=1, shuffle=False)
        >>> for batch, real in unpadded(DataLoader(data, batch_size=3, sampler=sampler)):
        ...     print(batch.tolist(), batch[real].tolist())
        [11, 13, 10] [11, 13]
    """
    padding = locate(loader)
    for index, batch in enumerate(loader):
        yield batch, slice(padding.real if padding and index == padding.batch else None)


def distributed_sampler(loader: Any) -> DistributedSampler[Any] | None:
    batcher = getattr(loader, "batch_sampler", None)
    candidates = [*getattr(batcher, "__dict__", {}).values(), getattr(loader, "sampler", None)]
    return next((x for x in candidates if isinstance(x, DistributedSampler)), None)


def is_padded(loader: Any) -> bool:
    """Whether any rank gets a duplicate."""
    sampler: Any = distributed_sampler(loader)
    return sampler is not None and sampler.total_size > len(sampler.dataset)


def locate(loader: Any) -> Padding | None:
    if not is_padded(loader):
        return None
    sampler: Any = distributed_sampler(loader)
    batcher = getattr(loader, "batch_sampler", None)
    if type(sampler).__iter__.__qualname__ not in _DEALERS:
        warn_kept(f"{type(sampler).__name__} has an order of its own")
    elif batcher is not None and type(batcher).__iter__ is not BatchSampler.__iter__:
        warn_kept(f"the batch sampler {type(batcher).__name__} may reorder the samples")
    elif not getattr(loader, "in_order", True):
        warn_kept("the loader has in_order=False")
    elif (real := len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))) < len(
        sampler
    ):
        return Padding(*divmod(real, 1 if batcher is None else batcher.batch_size))
    return None


def warn_kept(reason: str) -> None:
    warnings.warn(
        f"The distributed sampler's padding cannot be removed, because {reason}. Each duplicate "
        "adds up to 1/n to rankECE. Use a data set whose size is a multiple of the world size.",
        stacklevel=3,
    )
