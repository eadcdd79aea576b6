"""Find the duplicates with which a sharded loader gives every rank the same length.

Each duplicate is its original's neighbour after sorting, and adds r²/n to rankECE.
"""

import sys
from collections.abc import Iterable, Iterator, Sequence, Sized
from contextlib import ExitStack
from typing import Any, NamedTuple, TypeVar

import torch.distributed as dist
from torch.utils.data import BatchSampler, DistributedSampler, WeightedRandomSampler

from .._inputs.conversion import is_a
from .._warnings import warn_once
from .ranks import is_initialized

Item = TypeVar("Item")

# These samplers deal out samples to the ranks in turn and pad last. The second is Lightning's.
_ROUND_ROBIN_SAMPLERS = ("DistributedSampler.__iter__", "DistributedSamplerWrapper.__iter__")
_SHARD_COUNTS = ("num_replicas", "num_processes", "world_size", "num_shards")
_SHARD_BY_RANGE = (
    "To evaluate without padding, give the loader sampler=range(rank, len(data), world_size), and "
    "do not let it be sharded again: pass use_distributed_sampler=False to Lightning's Trainer or "
    "Fabric's setup_dataloaders, and keep it out of accelerator.prepare. A training loader then "
    "needs a DistributedSampler of its own, which does not pad with drop_last=True."
)
_DISPATCH = "Create the Accelerator with DataLoaderConfiguration(dispatch_batches=True)."
_UNPADDING: list[int] = []  # `unpadded` is going through the loaders with these ids.


class Padding(NamedTuple):
    """Say where a rank's duplicates are. They always come at the end of its last batch."""

    batch: int  # The last batch has this index.
    real: int  # It has this many samples before the duplicates, which may be all of them.
    size: int  # It has this many samples, with the duplicates.
    total: int  # All the rank's batches together have this many samples, with the duplicates.


class _UnreadableError(Exception):
    """The loader may pad in an unknown place. The error's arguments are passed to `warn_kept`."""


class _CountedStream:
    """Stand in for an iterable data set without a length, and count the samples that it yields."""

    def __init__(self, stream: Iterable[Any]) -> None:
        self.stream, self.count = stream, 0

    def __iter__(self) -> Iterator[Any]:
        for count, sample in enumerate(self.stream, 1):
            self.count = count
            yield sample

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("stream"), name)


def unpadded(loader: Iterable[Item]) -> Iterator[tuple[Item, slice]]:
    """Yield each batch with the slice of it that is not a sharded loader's padding.

    A sharded loader repeats samples to give every rank the same length, which biases rankECE
    upwards. The repeats are found for a `DistributedSampler`, and for loaders prepared by
    accelerate or Lightning Fabric. Use it in your own loops; `CalibrationCallback` removes padding
    by itself. Without sharding every slice is the whole batch. Padding that cannot be located is
    kept, with a warning.

    Example:
        >>> from torch.utils.data import DataLoader, DistributedSampler
        >>> data = [10, 11, 12, 13, 14]
        >>> sampler = DistributedSampler(data, num_replicas=2, rank=1, shuffle=False)
        >>> for batch, real in unpadded(DataLoader(data, batch_size=3, sampler=sampler)):
        ...     print(batch.tolist(), batch[real].tolist())
        [11, 13, 10] [11, 13]
    """
    inner: Any = getattr(loader, "iterable", loader)  # A tqdm progress bar wraps the loader.
    opaque = not hasattr(inner, "dataset") and not isinstance(inner, Sequence)
    if opaque and is_initialized() and dist.get_world_size() > 1:
        warn_kept(f"a {type(inner).__name__} hides its sampler (pass the loader itself)")
    with ExitStack() as undo:
        _UNPADDING.append(id(inner))
        undo.callback(_UNPADDING.remove, id(inner))
        if is_counted := _is_countable(inner):
            undo.callback(setattr, inner.dataset, "dataset", inner.dataset.dataset)
            inner.dataset.dataset = stream = _CountedStream(inner.dataset.dataset)
        is_dispatched = is_a(inner, "DataLoaderDispatcher")
        padding = None if is_counted or is_dispatched else locate(inner)
        for index, batch in enumerate(loader):
            # Only the last batch tells how long a stream is. accelerate reads a batch ahead.
            if is_counted and inner.end_of_dataloader:
                padding = _of_round(inner, inner.dataset, stream.count)
            elif is_dispatched and inner.end_of_dataloader:
                padding = _of_dispatcher(inner, index)
            yield batch, slice(padding.real if padding and index == padding.batch else None)


class PaddingWatch:
    """Notice that a metric is updated during a batch that accelerate has padded on some rank."""

    def __init__(self) -> None:
        self.saw_padding = self._saw_earlier_batch = False

    def note_update(self) -> None:
        accelerate = sys.modules.get("accelerate.state")
        if accelerate is None or not is_initialized():
            return
        loader = accelerate.GradientState().active_dataloader
        if loader is None or id(loader) in _UNPADDING:
            return
        # A loop that breaks at its last batch leaves its loader active, whatever is read next.
        if not loader.end_of_dataloader:
            self._saw_earlier_batch = True
        elif self._saw_earlier_batch or loader_length(loader) in (1, None):
            self.saw_padding |= _may_have_padded(loader)


def _may_have_padded(loader: Any) -> bool:
    if is_a(loader, "DataLoaderDispatcher"):
        return _of_dispatcher(loader, 0) is not None
    try:
        return _locate(loader) is not None
    except _UnreadableError:
        return True


def locate(loader: Any) -> Padding | None:
    """Return this rank's padding, or None if it has none. Warn and return None if it is unknown."""
    try:
        return _locate(loader)
    except _UnreadableError as reason:
        warn_kept(*reason.args)
        return None


def is_padded(loader: Any) -> bool:
    """Return whether the loader has a `DistributedSampler` that gives any rank a duplicate."""
    sampler: Any = _distributed_sampler(loader)
    return sampler is not None and sampler.total_size > len(sampler.dataset)


def warn_kept(reason: str, remedy: str = _SHARD_BY_RANGE) -> None:
    warn_once(
        "padding",
        f"The distributed sampler's padding cannot be removed, because {reason}. Each duplicate "
        f"adds up to 1/n to rankECE. {remedy}",
    )


def warn_if_resampled(loader: Any, name: str) -> None:
    """Warn of a `WeightedRandomSampler`, even inside the wrapper that Lightning adds for DDP."""
    samplers = (getattr(getattr(x, "dataset", None), "_sampler", x) for x in _parts(loader))
    if any(isinstance(x, WeightedRandomSampler) for x in samplers):
        warn_once(
            "resampled",
            f"{name} has a WeightedRandomSampler, which changes the classes' shares and repeats "
            "samples. The calibration figures and any fit then suit that mix, and not your data. "
            "Leave the sampler out of this loader.",
        )


def _is_countable(loader: Any) -> bool:
    """Return whether accelerate may pad a stream of unknown length that this process can count."""
    shard: Any = getattr(loader, "dataset", None)
    if not (is_a(loader, "DataLoaderShard") and is_a(shard, "IterableDatasetShard")):
        return False
    plain = not isinstance(shard.dataset, Sized) and not _is_sharded(shard.dataset)
    return plain and loader.num_workers == 0 and _may_pad(shard)


def _locate(loader: Any) -> Padding | None:
    parts = _parts(loader)
    shard = next((x for x in parts if is_a(x, "BatchSamplerShard", "IterableDatasetShard")), None)
    if shard is not None:
        return _of_accelerate(loader, shard)
    if (sampler := _distributed_sampler(loader)) is not None:
        return _of_sampler(loader, sampler) if is_padded(loader) else None
    for part in parts[:-1]:  # The data set is skipped: one that shards itself has no reason to pad.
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
    return Padding(batch, before, before + 1, real + 1) if real < len(sampler) else None


def _of_accelerate(loader: Any, shard: Any) -> Padding | None:
    """Locate accelerate's padding, which fills up every rank's last batch from the data's start."""
    if not _may_pad(shard):
        return None
    batcher = getattr(shard, "batch_sampler", None)
    _check_order(loader, batcher)
    samples = shard.dataset if batcher is None else batcher.sampler
    if _is_sharded(samples):
        raise _UnreadableError("the data is sharded twice", "Leave the sharding to accelerate.")
    if batcher is None and not isinstance(samples, Sized):
        raise _UnreadableError("the iterable data set has no length", _DISPATCH)
    if batcher is None and loader.num_workers > 1:
        raise _UnreadableError("several worker processes read an iterable data set", _DISPATCH)
    if not isinstance(samples, Sized):
        raise _UnreadableError("the sampler has no length")
    return _of_round(loader, shard, len(samples))


def _may_pad(shard: Any) -> bool:
    return shard.num_processes > 1 and not shard.drop_last and getattr(shard, "even_batches", True)


def _of_round(loader: Any, shard: Any, length: int) -> Padding | None:
    size = shard.batch_size // (shard.num_processes if shard.split_batches else 1)
    last, left = divmod(length, size * shard.num_processes)
    skipped = sum(getattr(x, "skip_batches", 0) for x in (loader, loader.batch_sampler))
    return _last_round(last - skipped, left, size, shard.process_index) if left else None


def _of_dispatcher(loader: Any, batch: int) -> Padding | None:
    """Locate the padding in the last batch of a loader that rank 0 reads and splits evenly."""
    left, ranks = loader.remainder, loader.state.num_processes
    if loader._drop_last or left % ranks == 0:
        return None
    return _last_round(batch, left, left // ranks + 1, loader.state.process_index)


def _last_round(batch: int, left: int, size: int, rank: int) -> Padding:
    """Return a rank's padding if the ranks fill batches of `size` in order from `left` samples."""
    return Padding(batch, min(max(left - rank * size, 0), size), size, (batch + 1) * size)


def _check_order(loader: Any, batcher: Any) -> None:
    if batcher is not None and type(batcher).__iter__ is not BatchSampler.__iter__:
        raise _UnreadableError(
            f"the batch sampler {type(batcher).__name__} may reorder the samples"
        )
    if not getattr(loader, "in_order", True):
        raise _UnreadableError("the loader has in_order=False")


def _parts(loader: Any) -> list[Any]:
    """Return the loader's batch sampler, that one's attributes, its sampler and last its data."""
    batcher = getattr(loader, "batch_sampler", None)
    held = getattr(batcher, "__dict__", {}).values()
    return [batcher, *held, getattr(loader, "sampler", None), getattr(loader, "dataset", None)]


def _distributed_sampler(loader: Any) -> DistributedSampler[Any] | None:
    return next((x for x in _parts(loader) if isinstance(x, DistributedSampler)), None)


def _is_sharded(sampler: Any) -> bool:
    counts = (getattr(sampler, "__dict__", {}).get(name) for name in _SHARD_COUNTS)
    return any(isinstance(count, int) and count > 1 for count in counts)


def loader_length(loader: Any) -> int | None:
    """Return the number of a loader's batches, or None if it does not know them."""
    try:
        return len(loader)
    except (TypeError, NotImplementedError):
        return None
