"""The streams of batches in a Trainer's loop, and the repeated samples in them."""

import warnings
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from .._distributed import padding
from .._distributed.padding import Padding
from .._state.samples import Samples


@dataclass
class Stream:
    """One epoch of one loader on this rank."""

    padding: Padding | None
    sharded: bool  # known to give each rank different samples
    batches: int = 0
    # By from_logits, which is only known once a step has returned.
    samples: dict[bool, Samples] = field(default_factory=dict)

    def without_padding(self, preds: Any, target: Any) -> tuple[Any, Any] | None:
        """The real samples of the latest batch, or None if it has none."""
        if self.padding is None or self.padding.batch != self.batches - 1:
            return preds, target
        real = self.padding.real
        if real == 0:
            return None
        rows = [len(x) if not isinstance(x, Tensor) or x.ndim else 0 for x in (preds, target)]
        if rows == [real + 1] * 2:
            return preds[:real], target[:real]
        padding.warn_kept(
            f"the step returned {rows[0]} rows for a batch of {real + 1} samples "
            "(keep the samples as the first dimension)"
        )
        return preds, target


def open_streams(trainer: Any, stage: str) -> list[Stream]:
    """One for each `dataloader_idx`, the same on every rank."""
    # The public attributes give the loaders, but not how Lightning combines them.
    loop = trainer.fit_loop if stage == "train" else trainer._evaluation_loop
    loaders, mode = loop._combined_loader.flattened, loop._combined_loader._mode
    if len(loaders) == 1 or mode == "sequential":
        return [Stream(padding.locate(loader), _is_sharded(loader)) for loader in loaders]
    if mode == "max_size_cycle" and len({_length(loader) for loader in loaders}) > 1:
        warnings.warn(
            "max_size_cycle repeats the samples of the shorter loaders, and repeated samples "
            "inflate rankECE and shrink p-values. Use a CombinedLoader with mode='max_size'.",
            stacklevel=2,
        )
    if any(map(padding.is_padded, loaders)):
        padding.warn_kept("several loaders make up each batch")
    return [Stream(None, all(map(_is_sharded, loaders)))]


def data_parallel_group(trainer: Any) -> Any:
    """Under ModelParallelStrategy, the ranks that hold different samples; else None, for all."""
    mesh = getattr(trainer.strategy, "device_mesh", None)
    if "data_parallel" in (getattr(mesh, "mesh_dim_names", None) or ()):
        return trainer.strategy.device_mesh["data_parallel"].get_group()
    return None


def _is_sharded(loader: Any) -> bool:
    sampler = padding.distributed_sampler(loader)
    return sampler is not None and sampler.num_replicas > 1


def _length(loader: Any) -> int | None:
    try:
        return len(loader)
    except (TypeError, NotImplementedError):
        return None
