"""Do for a model and its data what Lightning's Trainer would, knowing its classes by name."""

from collections.abc import Mapping, Sized
from contextlib import ExitStack
from types import SimpleNamespace
from typing import Any, Protocol

from torch import nn

from .outputs import describe, is_a
from .running import device_of, patched

# Batch hooks often ask the Trainer for its stage, so they get a stand-in where there is none.
_VALIDATING = SimpleNamespace(
    **dict.fromkeys(("validating", "evaluating"), True),
    **dict.fromkeys(("training", "testing", "predicting", "sanity_checking"), False),
    **dict.fromkeys(("current_epoch", "global_step"), 0),
)


class DataModule(Protocol):
    def val_dataloader(self) -> Any: ...


def is_data_module(loader: object) -> bool:
    return is_a(loader, "LightningDataModule")


def validation_loader(data: Any) -> Any:
    """Set a `LightningDataModule` up, and return its validation loader.

    One that a Trainer has set up is left as it is, since a new random split could hold training
    samples. Many make their validation data only in the stage "fit".
    """
    cause = None
    for stage in (None, "validate", "fit")[data.trainer is None :]:
        try:
            if stage is not None:
                data.setup(stage)
            loader = data.val_dataloader()
        except Exception as error:
            cause = error
            continue
        loaders = list(loader.values()) if isinstance(loader, Mapping) else loader
        loader, *others = loaders if isinstance(loaders, list | tuple) and loaders else [loader]
        if others:
            raise ValueError(f"val_dataloader() must give one loader; got {describe(loaders)}.")
        samples = getattr(loader, "dataset", loader)
        if len(samples) if isinstance(samples, Sized) else samples is not None:
            return loader
    raise ValueError(f"{type(data).__name__} gave no validation data after setup().") from cause


def after_hooks(model: nn.Module, loader: Any, batch: Any) -> Any:
    """Pass a batch through the three batch hooks. A DataModule's own come before the model's."""
    trainer = getattr(model, "_trainer", None)
    data = loader if is_data_module(loader) else getattr(trainer, "datamodule", None)
    if not (owners := [x for x in (data, model) if is_a(x, "DataHooks")]):
        return batch

    def hook(name: str) -> Any:
        hooks = [getattr(x, name) for x in owners]
        own = (x for x in hooks if getattr(x, "__qualname__", "") != f"DataHooks.{name}")
        return next(own, hooks[0])

    with ExitStack() as stack:
        for owner in owners:
            name = "_trainer" if owner is model else "trainer"
            if (attached := getattr(owner, name)) is None:
                stack.enter_context(patched(owner, name, _VALIDATING))
            else:
                stack.enter_context(patched(attached.state, "stage", None))
                attached.validating = True
        batch = hook("on_before_batch_transfer")(batch, 0)
        batch = hook("transfer_batch_to_device")(batch, device_of(model), 0)
        return hook("on_after_batch_transfer")(batch, 0)


def keeper_of_a_copy(model: nn.Module) -> str | None:
    """Name what holds a second copy of the weights, and would save that in place of the model's."""
    trainer = getattr(model, "_trainer", None)
    parts = model, getattr(trainer, "strategy", None), *getattr(trainer, "callbacks", ())
    kinds = "WeightAveraging", "DeepSpeedStrategy", "DeepSpeedEngine"
    return next((type(x).__name__ for x in parts if is_a(x, *kinds)), None)
