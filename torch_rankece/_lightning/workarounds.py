"""Every use of a private part of Lightning, each with its reason."""

from typing import Any

from torch import Tensor


def loaders(trainer: Any, stage: str) -> tuple[list[Any], str]:
    """The loaders and how they are combined. The public attributes give only the first."""
    loop = trainer.fit_loop if stage == "train" else trainer._evaluation_loop
    return loop._combined_loader.flattened, loop._combined_loader._mode


def batches_done(trainer: Any, stage: str) -> int:
    """Of the current run over the data. Above 0 at its start if it was resumed half-way."""
    loop = trainer.fit_loop.epoch_loop if stage == "train" else trainer._evaluation_loop
    return int(loop.batch_progress.current.completed)


def in_step(pl_module: Any) -> bool:
    """Whether a step is running, and not a hook around it that may call the model too."""
    return pl_module._current_fx_name in ("training_step", "validation_step", "test_step")


def logger_step(trainer: Any, stage: str) -> int:
    """The step at which this epoch's scalars will be logged, which `global_step` is not."""
    return int(trainer.fit_loop.epoch_loop._batches_that_stepped) - (stage == "train")


def log_as_it_is(pl_module: Any, name: str, value: Tensor, prog_bar: bool) -> None:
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
