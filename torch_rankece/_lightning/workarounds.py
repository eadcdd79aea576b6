"""Every use that the callback makes of a private part of Lightning or torch, with its reason."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module
from torch.utils import _pytree

from .types import Model, Trainer


def loaders(trainer: Trainer, stage: str) -> tuple[list[Any], str]:
    """The loaders and how they are combined. The public attributes give only the first."""
    loop = trainer.fit_loop if stage == "train" else trainer._evaluation_loop
    assert loop._combined_loader is not None
    return loop._combined_loader.flattened, loop._combined_loader._mode


def callbacks(trainer: Trainer) -> list[Any]:
    """The attribute is public, but a connector sets it, so that type checkers do not see it."""
    return list(trainer.callbacks)  # type: ignore[union-attr]


def batches_done(trainer: Trainer, stage: str) -> int:
    """Of the current run over the data. Above 0 at its start if it was resumed half-way."""
    loop = trainer.fit_loop.epoch_loop if stage == "train" else trainer._evaluation_loop
    return int(loop.batch_progress.current.completed)


def batches_fetched(trainer: Trainer, stage: str) -> int | None:
    """Of the current loader, by a step that takes `dataloader_iter`. None for any other step.

    Such a step fetches as many batches as it likes.
    """
    fetcher = (trainer.fit_loop if stage == "train" else trainer._evaluation_loop)._data_fetcher
    index = getattr(fetcher, "_batch_idx", None)
    return None if index is None else int(index) + 1


def in_step(pl_module: Module) -> bool:
    """Whether a step is running, and not a hook around it that may call the model too."""
    return pl_module._current_fx_name in ("training_step", "validation_step", "test_step")


def logger_step(trainer: Trainer, stage: str) -> int:
    """The step at which this epoch's scalars will be logged, which `global_step` is not."""
    return int(trainer.fit_loop.epoch_loop._batches_that_stepped) - (stage == "train")


def log_as_it_is(pl_module: Model, name: str, value: Tensor, prog_bar: bool) -> None:
    """Log a value that covers all ranks already.

    Lightning warns without `sync_dist`. With it, each key costs two collectives, over ranks outside
    the `process_group` too. `rank_zero_only` turns those off, and does nothing else.
    """
    pl_module.log(
        name,
        value,
        prog_bar=prog_bar,
        sync_dist=True,
        rank_zero_only=True,
        reduce_fx="max",  # of one value; a mean would round it
        add_dataloader_idx=False,
    )


def follow_hooks(module: Module, key: int, before: Any, after: Any) -> None:
    """If the module has forward hooks, add a pre-hook, and a hook that runs after them.

    `register_forward_hook` takes a new key each time, for which torch.compile would compile again.
    """
    if module._forward_hooks or torch.nn.modules.module._global_forward_hooks:
        module._forward_pre_hooks[key], module._forward_hooks[key] = before, after


def unfollow_hooks(module: Module, key: int) -> None:
    module._forward_pre_hooks.pop(key, None)
    module._forward_hooks.pop(key, None)


def tree_map(function: Callable[[Any], Any], tree: Any) -> Any:
    """torch's own knows Hugging Face's outputs, and torch.compile can trace it."""
    return _pytree.tree_map(function, tree)


def copy_on_write(tensor: Tensor) -> Tensor | None:
    """A clone that takes no memory until either side is written, or None if there can be none.

    torch has no public one, and under inference mode no version counter would show a change.
    """
    if tensor.device.type not in ("cpu", "cuda"):
        return None
    try:
        # Memory that NumPy or a CUDA graph points to is not resizable, and must not move.
        return torch._lazy_clone(tensor) if tensor.untyped_storage().resizable() else None
    except RuntimeError:  # such as shared memory, or a DTensor
        return None


def end_copy_on_write(original: Tensor, clone: Tensor) -> None:
    """Make the clone a view of an unwritten original, since `.numpy()` counts as a write."""
    plain = type(original).__torch_dispatch__ is Tensor.__torch_dispatch__
    address = torch._C._data_address  # type: ignore[attr-defined]  # data_ptr() would copy
    if plain and address(original) == address(clone):
        with torch.inference_mode(clone.is_inference()):
            clone.set_(original)  # type: ignore[call-overload]
