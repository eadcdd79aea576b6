"""Run a model on a batch as its framework would, and find its logits and the labels.

Lightning's classes are known by name, so that it need not be imported.
"""

import copy
import inspect
import sys
from collections.abc import Callable, Iterator, Mapping, Sized
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain, product
from types import SimpleNamespace
from typing import Any, Protocol, runtime_checkable

import torch
from lightning_utilities import apply_to_collection
from torch import Tensor, nn

from .._inputs.conversion import is_a
from .._inputs.options import UNIT_NAMES, Options
from .outputs import (
    BATCH_TARGETS,
    STEP_TARGETS,
    StepData,
    batch_labels,
    describe,
    find_entry,
    find_units,
    tensors_in,
)

Step = Callable[[Any, Any], Any]
STEP = "step=lambda model, batch: (logits, target)"
_LOGITS = ("logits", "preds", "out")  # The last is the name in torchvision's segmentation models.
# Batch hooks often ask the Trainer for its stage, so they get a stand-in where there is none.
_VALIDATING = SimpleNamespace(
    **dict.fromkeys(("validating", "evaluating"), True),
    **dict.fromkeys(("training", "testing", "predicting", "sanity_checking"), False),
    **dict.fromkeys(("current_epoch", "global_step"), 0),
)
_BATCH_HOOKS = "on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer"


@runtime_checkable
class _Movable(Protocol):
    def to(self, device: torch.device) -> Any: ...


def unwrapped(model: nn.Module) -> nn.Module:
    """Return the model inside `DistributedDataParallel`, `DataParallel` and `torch.compile`."""
    if isinstance(model, nn.parallel.DistributedDataParallel | nn.DataParallel):
        return unwrapped(model.module)
    compiled = dict(model.named_children()).get("_orig_mod")
    return model if compiled is None else unwrapped(compiled)


def device_of(model: nn.Module) -> torch.device:
    tensors = chain(model.parameters(), model.buffers())
    return next((x.device for x in tensors if not x.is_meta), torch.device("cpu"))


@contextmanager
def patched(owner: Any, name: str, value: Any) -> Iterator[None]:
    old, is_own = getattr(owner, name), name in vars(owner)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, old)
        if not is_own:  # The value came from the class, and must not stay on the instance.
            vars(owner).pop(name, None)


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Run in eval mode and without gradients, and then give each submodule its mode back."""
    modes = {module: getattr(module, "training", False) for module in model.modules()}
    with ExitStack() as stack:
        stack.callback(_set_modes, model, modes)
        try:
            model.eval()
        except NotImplementedError:  # An exported program has only one mode.
            _set_modes(model, dict.fromkeys(modes, False))
        stack.enter_context(torch.no_grad())
        # Compiled code would skip new hooks. Asking costs a second unless the compiler is loaded.
        if "torch._dynamo" in sys.modules:
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        # With a cache, Hugging Face's models let packed texts see one another.
        for config in (getattr(module, "config", None) for module in modes):
            if hasattr(config, "model_type") and getattr(config, "use_cache", None) is True:
                stack.enter_context(patched(config, "use_cache", False))
        yield


def _set_modes(model: nn.Module, modes: dict[nn.Module, bool]) -> None:
    with suppress(NotImplementedError):
        model.train(modes[model])
    for module, training in modes.items():
        module.training = training


def copied(batch: Any, with_tensors: bool = True) -> Any:
    """Copy a batch if that is possible, since a step or a model may change it in place."""
    # A deep copy of a slice of a tensor would copy the whole tensor.
    tensors = {id(x): x.clone() if with_tensors else x for x in tensors_in(batch)}
    try:
        return copy.deepcopy(batch, tensors)
    except (RuntimeError, TypeError):
        return batch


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


@contextmanager
def after_hooks(model: nn.Module, loader: Any, batch: Any) -> Iterator[Any]:
    """Yield a batch after the three batch hooks. A DataModule's own come before the model's.

    Inside the block the hooks do nothing, so that a step that calls them does not apply them twice.
    """
    trainer = getattr(model, "_trainer", None)
    data = loader if is_data_module(loader) else getattr(trainer, "datamodule", None)
    owners = [x for x in (data, model) if is_a(x, "DataHooks")]
    with ExitStack() as stack:
        for owner in owners:
            name = "_trainer" if owner is model else "trainer"
            if (attached := getattr(owner, name)) is None:
                stack.enter_context(patched(owner, name, _VALIDATING))
            else:
                stack.enter_context(patched(attached.state, "stage", None))
                attached.validating = True
        for name in _BATCH_HOOKS if owners else ():
            hooks = [getattr(x, name) for x in owners]
            own = (x for x in hooks if getattr(x, "__qualname__", "") != f"DataHooks.{name}")
            device = [device_of(model)] if name == "transfer_batch_to_device" else []
            batch = next(own, hooks[0])(batch, *device, 0)
    with ExitStack() as stack:
        for owner, name in product(owners, _BATCH_HOOKS):
            stack.enter_context(patched(owner, name, lambda batch, *_, **__: batch))
        yield batch


def keeper_of_a_copy(model: nn.Module) -> str | None:
    """Name what holds a second copy of the weights, and would save that in place of the model's."""
    trainer = getattr(model, "_trainer", None)
    parts = model, getattr(trainer, "strategy", None), *getattr(trainer, "callbacks", ())
    kinds = "WeightAveraging", "DeepSpeedStrategy", "DeepSpeedEngine"
    return next((type(x).__name__ for x in parts if is_a(x, *kinds)), None)


def run(model: nn.Module, batch: Any, step: Step | None, options: Options) -> StepData | None:
    """Return the batch's logits and labels, or None if `step` skips the batch."""
    if step is None:
        return _by_default(model, batch, options)
    if (returned := step(model, batch)) is None:
        return None
    if isinstance(returned, tuple | list) and len(returned) == 2:
        output, target = returned
    elif (target := find_entry(returned, STEP_TARGETS)[1]) is not None:
        output = returned
    else:
        raise ValueError(
            'step must return (logits, target), or a mapping with "logits" and "target"; got '
            f"{describe(returned)}."
        )
    found = StepData(_logits(output, options), target, options.from_logits, kind=type(output))
    return found._replace(**find_units(returned, batch))


def _by_default(model: nn.Module, batch: Any, options: Options) -> StepData:
    is_tuple = isinstance(batch, tuple | list) and len(batch) >= 2
    has_labels = find_entry(batch, (*BATCH_TARGETS, "shift_labels"))[1] is not None
    if not (is_tuple or (isinstance(batch, Mapping) and has_labels)):
        raise ValueError(
            'calibrate reads a batch that is a tuple (input, target), or a mapping with "labels" '
            f"beside the model's arguments; got {describe(batch)}. For other batches pass {STEP}."
        )
    if getattr(model.forward, "__qualname__", "") in (
        "_forward_unimplemented",
        "LightningModule.forward",
    ):
        raise ValueError(f"{type(model).__name__} has no forward of its own. Pass {STEP}.")
    inputs = _moved(batch[0] if is_tuple else batch, model)
    keywords = _keywords(model, inputs) if isinstance(inputs, Mapping) else None
    if keywords is None and not is_tuple:
        raise ValueError(
            f"The batch is {describe(batch)}, which does not name the arguments of the model's "
            f"forward. Pass {STEP}."
        )
    try:
        output = model(inputs) if keywords is None else model(**keywords)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        raise ValueError(
            f"The model could not be called on {describe(inputs)}. To say how to call it, pass "
            f"{STEP}. It raised {type(error).__name__}: {error}"
        ) from error
    found = StepData(_logits(output, options), None, options.from_logits, kind=type(output))
    found = batch_labels(options, found, None, tuple(batch[:2]) if is_tuple else batch)
    return found._replace(**find_units(None, batch))


def _moved(inputs: Any, model: nn.Module) -> Any:
    """Move the inputs to the model's device, and give the floating ones its dtype."""
    floats = (x.dtype for x in model.parameters() if x.is_floating_point() and x.itemsize > 1)
    device, dtype = device_of(model), next(floats, None)

    def moved(x: Any) -> Any:
        return x.to(device, dtype) if torch.is_tensor(x) and x.is_floating_point() else x.to(device)

    inputs = dict(inputs) if isinstance(inputs, Mapping) else inputs
    return apply_to_collection(inputs, _Movable, moved, wrong_dtype=Mapping, allow_frozen=True)


def _keywords(model: nn.Module, inputs: Mapping[str, Any]) -> dict[str, Any] | None:
    """Return the entries that `forward` takes by name, or None if it needs others.

    The labels stay out, since a loss costs memory, unless a decoder's inputs are made from them.
    """
    needs_labels = getattr(getattr(model, "config", None), "is_encoder_decoder", None) is True
    left_out = {*BATCH_TARGETS, "shift_labels", *UNIT_NAMES} - (
        {"labels"} if needs_labels else set()
    )
    parameters = inspect.signature(model.forward).parameters.values()
    named = {x.name: x for x in parameters if x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY)}
    needed = {name for name, x in named.items() if x.default is x.empty}
    takes_any = any(x.kind is x.VAR_KEYWORD for x in parameters)
    names = needed | (set(inputs) if takes_any else inputs.keys() & named.keys()) - left_out
    return {name: inputs[name] for name in names} if names and names <= inputs.keys() else None


def _logits(output: Any, options: Options) -> Any:
    if isinstance(output, Tensor) or hasattr(output, "__array__"):
        return output
    names = _LOGITS if options.from_logits else ("probs", *_LOGITS[1:])
    if (logits := find_entry(output, names)[1]) is None:
        raise ValueError(
            f"calibrate needs the logits as a tensor, or under one of the names {names}; got "
            f"{describe(output)}. Pick them out with {STEP}."
        )
    return logits
