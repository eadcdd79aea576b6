"""Find the duplicates with which a sharded loader gives every rank the same length.

Each duplicate is its original's neighbour after sorting, and adds r²/n to rankECE.
"""

from collections.abc import Iterable, Iterator, Sequence, Sized
from typing import Any, NamedTuple, TypeVar

import torch.distributed as dist
from torch.utils.data import BatchSampler, DistributedSampler

from .._warnings import warn
from .backend import is_initialized

Item = TypeVar("Item")

# The samplers known to deal out samples in turn, with the padding last. The second is Lightning's.
_ROUND_ROBIN_SAMPLERS = ("DistributedSampler.__iter__", "DistributedSamplerWrapper.__iter__")
_SHARD_COUNTS = ("num_replicas", "num_processes", "world_size", "num_shards")


class Padding(NamedTuple):
    """A rank's duplicates end its last batch."""

    batch: int
    real: int  # the samples before them in that batch
    size: int  # of that batch


class _UnreadableError(Exception):
    """The loader may pad, but where is unknown."""


def unpadded(loader: Iterable[Item]) -> Iterator[tuple[Item, slice]]:
    """Yield each batch with the slice of it that is not a sharded loader's padding.

    It reads `DistributedSampler`, and loaders prepared by accelerate and Lightning Fabric.
    `CalibrationCallback` does this by itself; use it in your own loops. Without sharding every
    slice is the whole batch. If the padding cannot be located, it is kept with a warning.

    Example:
        >>> from torch.utils.data import DataLoader, DistributedSampler
        >>> data = [10, 11, 12, 13, 14]
        >>> sampler = DistributedSampler(data, num_replicas=2, rank=1, shuffle=False)
        >>> for batch, real in unpadded(DataLoader(data, batch_size=3, sampler=sampler)):
        ...     print(batch.tolist(), batch[real].tolist())
        [11, 13, 10] [11, 13]
    """
    inner: Any = getattr(loader, "iterable", loader)  # of a tqdm progress bar
    dispatched = _is_a(inner, "DataLoaderDispatcher")
    padding = None if dispatched else locate(inner)
    opaque = not hasattr(inner, "dataset") and not isinstance(inner, Sequence)
    if opaque and is_initialized() and dist.get_world_size() > 1:
        warn_kept(f"a {type(inner).__name__} hides its sampler (pass the loader itself)")
    for index, batch in enumerate(loader):
        if dispatched and inner.end_of_dataloader and not inner._drop_last:  # its size is now known
            size = -(-inner.remainder // inner.state.num_processes)
            padding = _last_round(index, inner.remainder, size, inner.state.process_index)
        yield batch, slice(padding.real if padding and index == padding.batch else None)


def locate(loader: Any) -> Padding | None:
    """This rank's padding, if it has any. Warns if that is unknown."""
    try:
        return _locate(loader)
    except _UnreadableError as reason:
        warn_kept(str(reason))
        return None


def is_padded(loader: Any) -> bool:
    """Whether a `DistributedSampler` gives any rank a duplicate."""
    sampler: Any = _distributed_sampler(loader)
    return sampler is not None and sampler.total_size > len(sampler.dataset)


def warn_kept(reason: str) -> None:
    warn(
        f"The distributed sampler's padding cannot be removed, because {reason}. Each duplicate "
        "adds up to 1/n to rankECE. Shard the data without padding, as with "
        "sampler=range(rank, len(data), world_size)."
    )


def _locate(loader: Any) -> Padding | None:
    parts = _parts(loader)
    shard = next((x for x in parts if _is_a(x, "BatchSamplerShard", "IterableDatasetShard")), None)
    if shard is not None:
        return _of_accelerate(loader, shard)
    if (sampler := _distributed_sampler(loader)) is not None:
        return _of_sampler(loader, sampler) if is_padded(loader) else None
    for part in parts[:-1]:  # a data set that shards itself has no reason to pad
        if _is_sharded(part):
            raise _UnreadableError(f"{type(part).__name__} shards in a way of its own")
    return None


def _of_sampler(loader: Any, sampler: Any) -> Padding | None:
    batcher = getattr(loader, "batch_sampler", None)
    if type(sampler).__iter__.__qualname__ not in _ROUND_ROBIN_SAMPLERS:
        raise _UnreadableError(f"{type(sampler).__name__} has an order of its own")
    _check_order(loader, batcher)
    real = len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))
    batch, before = divmod(real, 1 if batcher is None else batcher.batch_size)
    return Padding(batch, before, before + 1) if real < len(sampler) else None


def _of_accelerate(loader: Any, shard: Any) -> Padding | None:
    """It fills the last round of batches, one for each rank, from the start of the data."""
    if shard.num_processes == 1 or shard.drop_last or not getattr(shard, "even_batches", True):
        return None
    batcher = getattr(shard, "batch_sampler", None)
    _check_order(loader, batcher)
    samples = shard.dataset if batcher is None else batcher.sampler
    if not isinstance(samples, Sized) or _is_sharded(samples):
        raise _UnreadableError("the data has no length, or is sharded twice")
    size = shard.batch_size // (shard.num_processes if shard.split_batches else 1)
    last, left = divmod(len(samples), size * shard.num_processes)
    skipped = sum(getattr(x, "skip_batches", 0) for x in (loader, loader.batch_sampler))
    return _last_round(last - skipped, left, size, shard.process_index) if left else None


def _last_round(batch: int, left: int, size: int, rank: int) -> Padding | None:
    """`left` samples remain for batches of `size`, which the ranks take in order."""
    real = max(left - rank * size, 0)
    return Padding(batch, real, size) if real < size else None


def _check_order(loader: Any, batcher: Any) -> None:
    if batcher is not None and type(batcher).__iter__ is not BatchSampler.__iter__:
        raise _UnreadableError(
            f"the batch sampler {type(batcher).__name__} may reorder the samples"
        )
    if not getattr(loader, "in_order", True):
        raise _UnreadableError("the loader has in_order=False")


def _parts(loader: Any) -> list[Any]:
    """Its samplers, what its batch sampler holds, and its data."""
    batcher = getattr(loader, "batch_sampler", None)
    held = getattr(batcher, "__dict__", {}).values()
    return [batcher, *held, getattr(loader, "sampler", None), getattr(loader, "dataset", None)]


def _distributed_sampler(loader: Any) -> DistributedSampler[Any] | None:
    return next((x for x in _parts(loader) if isinstance(x, DistributedSampler)), None)


def _is_sharded(sampler: Any) -> bool:
    counts = (getattr(sampler, "__dict__", {}).get(name) for name in _SHARD_COUNTS)
    return any(isinstance(count, int) and count > 1 for count in counts)


def _is_a(value: Any, *names: str) -> bool:
    """By name, so that accelerate need not be installed."""
    return any(kind.__name__ in names for kind in type(value).__mro__)
