"""Take a submodule's output during a step, for `output_of`."""

import functools
import operator
from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.nn import Module

from .workarounds import in_step


class OutputCapture:
    """Stands in for a module's `forward` from the start of a batch to its end, and only then.

    A forward hook would miss `self.forward(x)`, would see DDP's call of the whole step, and is not
    noticed by code that was compiled before.
    """

    def __init__(self) -> None:
        self._recorder: _Recorder | None = None

    def attach(self, model: Module, name: str) -> None:
        self.detach()
        try:
            module = model.get_submodule(name)
        except AttributeError as error:
            children = list(dict(model.named_children()))
            raise ValueError(
                f"output_of={name!r} names no submodule of {type(model).__name__}, whose own "
                f"are {children}. Use '' for its forward."
            ) from error
        self._recorder = vars(module)["forward"] = _Recorder(model, module)

    def pause(self, paused: bool) -> None:
        """Activation checkpointing runs the module again during the backward pass."""
        if self._recorder is not None:
            self._recorder.paused = paused

    def detach(self) -> list[Any]:
        """The outputs since `attach`."""
        recorder, self._recorder = self._recorder, None
        if recorder is None:
            return []
        recorder.done, attributes = True, vars(recorder.module)
        # Several callbacks may have captured the module, and they finish in the order they began.
        while isinstance(top := attributes.get("forward"), _Recorder) and top.done:
            del attributes["forward"]
            if top.replaced is not None:
                attributes["forward"] = top.replaced
        return recorder.outputs


class _Recorder:
    def __init__(self, model: Module, module: Module) -> None:
        self.model, self.module, self.replaced = model, module, vars(module).get("forward")
        self.forward: Callable[..., Any] = module.forward
        functools.update_wrapper(self, self.forward, updated=())  # keeps the signature
        self.outputs: list[Any] = []
        self.paused = self.done = False

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        output = self.forward(*args, **kwargs)
        if in_step(self.model) and not self.paused:
            # A copy, since the step may go on to change it in place.
            self.outputs.append(output.detach().clone() if isinstance(output, Tensor) else output)
        return output

    def __reduce__(self) -> tuple[Any, ...]:
        """A model that is copied or pickled during a batch gets its plain `forward`."""
        return operator.getitem, ([self.forward], 0)
