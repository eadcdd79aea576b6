"""Every use that the callback makes of a private part of Lightning or torch, with its reason."""

from collections.abc import Callable
from functools import partial
from typing import Any

import lightning.pytorch
import pytorch_lightning
import torch
from torch import Tensor
from torch.nn import Module
from torch.utils._pytree import tree_map as tree_map  # It compiles, and knows ModelOutput.

from .._scaler.checksum import Checksum
from .._scaler.scaler import TemperatureScaler
from .._warnings import warn

Trainer = lightning.pytorch.Trainer | pytorch_lightning.Trainer
Model = lightning.pytorch.LightningModule | pytorch_lightning.LightningModule


def loaders(trainer: Trainer, stage: str) -> tuple[list[Any], str]:
    """Return all loaders, and the mode that combines them, which no public attribute gives."""
    loop = trainer.fit_loop if stage == "train" else trainer._evaluation_loop
    assert loop._combined_loader is not None
    return loop._combined_loader.flattened, loop._combined_loader._mode


def batches_done(trainer: Trainer, stage: str) -> int:
    """Count the batches done in this epoch. An epoch that was resumed starts above 0."""
    loop = trainer.fit_loop.epoch_loop if stage == "train" else trainer._evaluation_loop
    return int(loop.batch_progress.current.completed)


def batches_fetched(trainer: Trainer, stage: str) -> int | None:
    """Count the batches of this loader that steps have fetched from `dataloader_iter`.

    Such a step fetches as many batches as it likes. For any other step the result is None.
    """
    fetcher = (trainer.fit_loop if stage == "train" else trainer._evaluation_loop)._data_fetcher
    index = getattr(fetcher, "_batch_idx", None)
    return None if index is None else int(index) + 1


def in_step(pl_module: Module) -> bool:
    """Return whether a step is running, and not a hook around it that may call the model too."""
    steps = "training_step", "validation_step", "test_step", "predict_step"
    return pl_module._current_fx_name in steps


def logger_step(trainer: Trainer, stage: str) -> int:
    """Return the step at which this epoch's scalars are logged, which is not `global_step`."""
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
        reduce_fx="max",  # There is only one value, and a mean would round it.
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


def copy_on_write(tensor: Tensor, model: Module) -> Tensor | None:
    """Return a clone that takes no memory until either side is written, or None if it is unsafe.

    torch has no public way to do this, and under inference mode no version counter would show a
    change. A write moves the written side to new memory, so nothing else may hold the memory: a
    CUDA graph, for one, would go on writing to the old address.
    """
    if tensor.device.type not in ("cpu", "cuda"):
        return None
    try:
        storage = tensor.untyped_storage()
        # The only holders should be the tensor, its base if it is a view, and `storage` here.
        holders = torch._C._storage_Use_Count(storage._cdata) - (tensor._base is not None)
        alone = storage.resizable() and holders <= 2 and not _is_kept(tensor, model)
        return torch._lazy_clone(tensor.detach()) if alone else None
    except RuntimeError:  # Shared memory and DTensors cannot be cloned in this way.
        return None


def _is_kept(tensor: Tensor, model: Module) -> bool:
    """Return whether a module keeps this tensor or its base, which the use count does not show."""
    own = {id(tensor), id(tensor if tensor._base is None else tensor._base)}
    for module in model.modules():
        for value in vars(module).values():
            held = value.values() if isinstance(value, dict) else value
            if id(value) in own or (
                isinstance(value, dict | list | tuple) and own & {*map(id, held)}
            ):
                return True
    return False


def end_copy_on_write(original: Tensor, clone: Tensor) -> None:
    """Make the clone a view of an unwritten original, since `.numpy()` counts as a write."""
    plain = type(original).__torch_dispatch__ is Tensor.__torch_dispatch__
    address = torch._C._data_address  # type: ignore[attr-defined]  # data_ptr() would copy
    if plain and address(original) == address(clone):
        with torch.inference_mode(clone.is_inference()):
            clone.set_(original)  # type: ignore[call-overload]


def pause(scaler: TemperatureScaler, paused: bool) -> None:
    """Switch the scaler off or on. Training mode would not do, as a step may call `eval()`."""
    vars(scaler)["_paused"] = paused


def note_weights(scaler: TemperatureScaler, weights: Checksum) -> None:
    """Tell the scaler which weights its fit is for, so that `fold_into` can check the layer."""
    scaler._fitted_to = weights


class _BeforeSaving:
    def __init__(self, trainer: Trainer) -> None:
        self.trainer, self.replaced = trainer, vars(trainer.strategy).get("save_checkpoint")
        self.checks: list[Callable[[Trainer, dict[str, Any]], None]] = []

    def __call__(self, checkpoint: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        for check in self.checks:
            check(self.trainer, checkpoint.get("state_dict", {}))
        strategy: Any = self.trainer.strategy
        save = self.replaced or partial(type(strategy).save_checkpoint, strategy)
        save(checkpoint, *args, **kwargs)


def before_saving(trainer: Trainer, check: Callable[[Trainer, dict[str, Any]], None]) -> None:
    """Show `check` the `state_dict` of each checkpoint as it is written.

    `on_save_checkpoint` would not do. A later callback may still replace the weights, and it is not
    called at all with `save_weights_only`.
    """
    saver = vars(trainer.strategy).get("save_checkpoint")
    if not isinstance(saver, _BeforeSaving):
        saver = vars(trainer.strategy)["save_checkpoint"] = _BeforeSaving(trainer)
    if check not in saver.checks:
        saver.checks.append(check)


def is_worker(trainer: Trainer) -> bool:
    """Return whether this process was spawned or forked by the user's main process."""
    return hasattr(trainer.strategy.launcher, "_start_method")


class _WarnsOnArrival:
    def __init__(self, message: str) -> None:
        self.message = message

    def __reduce__(self) -> tuple[Any, ...]:
        return warn, (self.message,)

    def __deepcopy__(self, memo: Any) -> "_WarnsOnArrival":
        return self


def warn_in_main_process(trainer: Trainer, message: str) -> None:
    """Make the main process warn when it unpickles the `trainer.state` that a worker sends back.

    No hook runs in the main process, and a notebook may not show a worker's output.
    """
    vars(trainer.state)["calibration_warning"] = _WarnsOnArrival(message)
