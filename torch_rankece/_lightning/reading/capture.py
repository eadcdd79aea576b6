"""Take a submodule's output during a step, for `output_of`."""

import copy
import dataclasses
import functools
import operator
from collections.abc import Callable, MutableMapping
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import Module

from ..._steps.outputs import find_entry
from .. import workarounds
from .reader import Call, StepReader

# A tensor with more values than this shares its memory with its snapshot until one is written.
_COPIED_UP_TO = 2**20


class Snapshots:
    """Copy the first of the entries `names` that an output has, or with None all its tensors."""

    def __init__(self, names: tuple[str, ...] | None, model: torch.nn.Module) -> None:
        self._names, self._model = names, model
        self._shared: list[tuple[Tensor, Tensor]] = []

    def take(self, output: Any) -> Any:
        if isinstance(output, Tensor):
            return self._of_tensor(output)
        if self._names is None:
            return workarounds.tree_map(self._of_leaf, output)
        name, value = find_entry(output, self._names)
        return output if value is None else {name: self._of_leaf(value)}

    def settle(self) -> None:
        """End the protection after the step. From then on a snapshot may alias the output."""
        while self._shared:
            workarounds.end_copy_on_write(*self._shared.pop())

    def _of_leaf(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return self._of_tensor(value)
        if torch.compiler.is_compiling():  # torch.compile cannot trace copy.copy.
            return value
        if isinstance(value, MutableMapping):
            twin = copy.copy(value)
            for key, entry in value.items():
                twin[key] = workarounds.tree_map(self._of_leaf, entry)
            return twin
        is_record = isinstance(value, SimpleNamespace) or dataclasses.is_dataclass(type(value))
        if is_record and hasattr(value, "__dict__"):
            record = copy.copy(value)
            vars(record).update(workarounds.tree_map(self._of_leaf, vars(value)))
            return record
        return value

    def _of_tensor(self, tensor: Tensor) -> Tensor:
        small = torch.compiler.is_compiling() or tensor.numel() <= _COPIED_UP_TO
        if small or (clone := workarounds.copy_on_write(tensor, self._model)) is None:
            return tensor.detach().clone()
        self._shared.append((tensor.detach(), clone))
        return clone


class Captured(NamedTuple):
    calls: list[Call]
    inputs: list[Tensor]  # the first call's floating-point arguments, if they were asked for


class OutputCapture:
    """Stand in for a module's `forward` from the start of a batch to its end, and only then.

    A forward hook alone would miss `self.forward(x)`, would see DDP's call of the whole step, and
    is not noticed by code that was compiled before.
    """

    def __init__(self, reader: StepReader, keep: bool = True) -> None:
        """Prepare to record the module's calls, and with `keep` their outputs too."""
        self._reader, self._keep = reader, keep
        # One recorder serves every batch, since torch.compile would compile again for a new one.
        self._recorder: _Recorder | None = None

    def attach(self, model: Module, with_inputs: bool) -> None:
        self.detach()
        module, recorder = self._reader.submodule(model), self._recorder
        if recorder is None or recorder.module is not module or recorder.model is not model:
            snapshots = Snapshots(self._reader.entries_to_keep, model)
            recorder = self._recorder = _Recorder(model, module, snapshots, self._keep)
        recorder.start(with_inputs)

    def pause(self, paused: bool) -> None:
        """Stop or resume recording, as activation checkpointing reruns the module in backward."""
        if self._recorder is not None:
            self._recorder.paused = paused

    def detach(self) -> Captured:
        """Stop recording, and return what the module got and gave since `attach`."""
        if self._recorder is None or self._recorder.done:
            return Captured([], [])
        return self._recorder.stop()

    def __reduce__(self) -> tuple[Any, ...]:
        return OutputCapture, (self._reader, self._keep)


class _Recorder:
    def __init__(self, model: Module, module: Module, snapshots: Snapshots, keep: bool) -> None:
        self.model, self.module, self.snapshots, self.keep = model, module, snapshots, keep
        self.forward: Callable[..., Any] = module.forward
        self.hooks = _Hook(self._enter), _Hook(self._leave)
        self.calls: list[Call] = []
        self.inputs: list[Tensor] = []
        self.done = True

    def start(self, with_inputs: bool) -> None:
        self.with_inputs, self.paused, self.done, self.hooked = with_inputs, False, False, False
        if self not in _recorders(self.module):
            self.replaced = vars(self.module).get("forward")
            if self.forward != self.module.forward:  # torch 2.6 recompiles for a new, equal method
                self.forward = self.module.forward
            functools.update_wrapper(self, self.forward, updated=())  # The signature stays.
            vars(self.module)["forward"] = self
        workarounds.follow_hooks(self.module, id(self), *self.hooks)

    def stop(self) -> Captured:
        self.done, attributes = True, vars(self.module)
        workarounds.unfollow_hooks(self.module, id(self))
        # Several callbacks may have captured the module, and they finish in the order they began.
        while isinstance(top := attributes.get("forward"), _Recorder) and top.done:
            del attributes["forward"]
            if top.replaced is not None:
                attributes["forward"] = top.replaced
        self.snapshots.settle()
        captured, self.calls, self.inputs = Captured(self.calls, self.inputs), [], []
        return captured

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        output = self.forward(*args, **kwargs)
        if self.with_inputs and not self.calls and self._is_recording():
            given = (x for x in (*args, *kwargs.values()) if isinstance(x, Tensor))
            self.inputs.extend([x.detach() for x in given if x.is_floating_point()])
        if not self.hooked:
            self._record(output)
        return output

    def _enter(self, module: Module, args: Any) -> None:
        # DDP calls the LightningModule with another forward, which runs the whole step.
        self.hooked = isinstance(module.forward, _Recorder)

    def _leave(self, module: Module, args: Any, output: Any) -> None:
        """Record the output after the module's own hooks, which may have replaced it."""
        if self.hooked:
            self.hooked = False
            self._record(output)

    def _record(self, output: Any) -> None:
        if self._is_recording():
            self.calls.append(
                Call(type(output), self.snapshots.take(output) if self.keep else None)
            )

    def _is_recording(self) -> bool:
        return workarounds.in_step(self.model) and not self.paused and not self.done

    def __reduce__(self) -> tuple[Any, ...]:
        """Give a model that is copied or pickled during a batch its plain `forward`."""
        return operator.getitem, ([self.forward], 0)


class _Hook:
    """A hook that does nothing in a copy of the model."""

    def __init__(self, function: Callable[..., None] | None = None) -> None:
        self.function = function

    def __call__(self, *args: Any) -> None:
        if self.function is not None:
            self.function(*args)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Hook, ()


def _recorders(module: Module) -> list[_Recorder]:
    """Return the recorders that stand in for the module's `forward`, the outermost first."""
    found, forward = [], vars(module).get("forward")
    while isinstance(forward, _Recorder):
        found.append(forward)
        forward = forward.replaced
    return found
