"""A device for machines without one, on which the package takes its accelerator branches.

Its tensors claim to be on "meta" and hide real values on the CPU. That is enough to count work,
and says nothing of speed.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_any_only, tree_map_only

CPU, PRETEND = torch.device("cpu"), torch.device("meta")


class Remote(Tensor):
    hidden: Tensor
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, hidden: Tensor) -> "Remote":
        layout = hidden.shape, hidden.stride(), hidden.storage_offset()
        remote = Tensor._make_wrapper_subclass(cls, *layout, dtype=hidden.dtype, device=PRETEND)
        remote.hidden = hidden
        return remote

    @classmethod
    def __torch_dispatch__(cls, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _on_the_cpu(op, args, kwargs or {})

    def tolist(self) -> Any:
        return self.to(CPU).tolist()


class _Factories(TorchDispatchMode):
    """Catches the calls that name the device, but are given none of its tensors."""

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _on_the_cpu(op, args, kwargs or {})


def _on_the_cpu(op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    given = tree_any_only(Remote, lambda x: True, (args, kwargs))
    stays = kwargs.get("device") == PRETEND if kwargs.get("device") else given
    plain_args, plain_kwargs = tree_map_only(Remote, lambda x: x.hidden, (args, kwargs))
    if kwargs.get("device") == PRETEND:
        plain_kwargs["device"] = CPU
    result = op(*plain_args, **plain_kwargs)
    if args and isinstance(args[0], Tensor) and op._schema.is_mutable and result is plain_args[0]:
        return args[0]
    return tree_map_only(Tensor, Remote, result) if stays else result


class Hollow(TorchDispatchMode):
    """Lets plain "meta" tensors, which hold no values, be read as zeros.

    The work of an update does not depend on its values, so this counts a huge batch in no time.
    """

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if op is torch.ops.aten._local_scalar_dense.default and args[0].is_meta:
            return args[0].new_zeros((), device=CPU).item()
        if (
            op is torch.ops.aten._to_copy.default
            and args[0].is_meta
            and kwargs.get("device") == CPU
        ):
            return args[0].new_zeros(args[0].shape, dtype=kwargs.get("dtype"), device=CPU)
        return op(*args, **kwargs)


@contextlib.contextmanager
def accelerator(device: torch.device) -> Iterator[torch.device]:
    """The given device, or the pretend one in place of the CPU."""
    with _Factories() if device == CPU else contextlib.nullcontext():
        yield PRETEND if device == CPU else device
