"""The scaler's uses of private parts of torch and of the call stack, each with its reason."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

F = TypeVar("F", bound=Callable[..., Any])

# The loops of these modules run a model in training mode and without gradients on purpose.
_TRAINERS = (
    "lightning.pytorch.loops",
    "pytorch_lightning.loops",
    "transformers.trainer",
    "torch.utils.checkpoint",
    "torch.optim.swa_utils",
)


def in_training() -> bool:
    """Return whether a known training loop is on the call stack, with or without our callback."""
    frame: Any = sys._getframe()
    while frame := frame.f_back:
        if str(frame.f_globals.get("__name__")).startswith(_TRAINERS):
            return True
    return False


def is_tracing() -> bool:
    return bool(torch.jit.is_tracing())  # type: ignore[attr-defined, no-untyped-call]


def is_exporting() -> bool:
    """Return whether the model is traced or exported. torch 2.6 can tell only of tracing."""
    return is_tracing() or bool(getattr(torch.compiler, "is_exporting", bool)())


def run_while_tracing(function: F) -> F:
    """Let torch.compile call a function instead of tracing it, so that a warning breaks no graph.

    This is `torch.compiler.assume_constant_result`, without the second that its imports take.
    """
    vars(function)["_dynamo_marked_constant"] = True
    return function


@torch.jit.unused
def replicated_like(logits: Tensor, buffer: Tensor) -> Tensor:
    """Make the buffer a DTensor if the logits are one, since the two kinds do not mix."""
    mesh = getattr(logits, "device_mesh", None)
    if mesh is None or hasattr(buffer, "device_mesh"):
        return buffer
    from torch.distributed.tensor import DTensor  # DTensor is slow to load, and may be absent.

    return DTensor.from_local(buffer, mesh, run_check=False)


class _Unset(Tensor):
    """A buffer on the meta device that gets its initial value when it is given memory.

    `to_empty` and Hugging Face's loader both do that by `empty_like`, and the latter then
    initialises only the modules that it knows.
    """

    initial: float

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunctionSubclass():
            result = func(*args, **(kwargs or {}))
        return result.fill_(args[0].initial) if func is torch.empty_like else result

    def __deepcopy__(self, memo: Any) -> Tensor:
        return _marked(self.detach(), self.initial)


def _marked(buffer: Tensor, initial: float) -> Tensor:
    if type(buffer) is not Tensor or not buffer.is_meta:
        return buffer
    unset = buffer.as_subclass(_Unset)
    unset.initial = initial
    return unset


class BufferModule(nn.Module):
    """A module whose buffers are never uninitialised, narrowed, or missed in a checkpoint."""

    def __init__(self) -> None:
        super().__init__()
        self._constants: dict[str, float] = {}

    def register_constant(self, name: str, shape: tuple[int, ...], initial: float) -> None:
        self._constants[name] = initial
        self.register_buffer(
            name, _marked(torch.full(shape, initial, dtype=torch.float32), initial)
        )

    def _loading(self, buffers: dict[str, Tensor]) -> dict[str, Tensor]:
        """Return the values to load, given those of the buffers that a `state_dict` has."""
        return buffers

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        # torch has no public way to keep a buffer's dtype.
        for name, initial in self._constants.items():
            buffer = self.get_buffer(name)
            changed = fn(buffer)
            if changed.itemsize < 4:
                changed = buffer.to(changed.device, torch.float32)
            self._buffers[name] = _marked(changed, initial)
        return self

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        # torch has no public way to make a key optional, or to load a buffer of another shape.
        found = {x: state_dict[prefix + x] for x in self._constants if prefix + x in state_dict}
        if not found:
            for name, initial in self._constants.items():
                if (buffer := self.get_buffer(name)).is_meta:  # Meta holds no value to keep.
                    found[name] = torch.full(
                        buffer.shape, initial, dtype=buffer.dtype, device="cpu"
                    )
        if found:
            given = {prefix + name: x for name, x in self._loading(found).items()}
            super()._load_from_state_dict(state_dict | given, prefix, *args, **kwargs)
