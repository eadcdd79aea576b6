"""Count what costs time on an accelerator, by watching torch's operators."""

from typing import Any

import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.performance.pretend_device import Remote

_NEEDS_VALUES = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


class Counter(TorchDispatchMode):
    """Use it outside `inference_mode`, which would show composite operators in place of kernels.

    Attributes:
        waits: Calls that return only once the device has caught up.
        launches: Operators run on the device, other than views and allocations.
        peak: The most bytes held on it at once by tensors made meanwhile. A kernel's own workspace
            is not seen.
        collectives: Calls of `torch.distributed`, barriers included.
    """

    def __init__(self) -> None:
        super().__init__()
        self.waits = self.launches = self.peak = self.collectives = 0
        self._held: dict[StorageWeakRef, int] = {}

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = op(*args, **kwargs)
        inputs, outputs = _tensors((args, kwargs)), _tensors(result)
        if op.namespace == "c10d":
            self.collectives += 1
        elif not all(x.is_cpu for x in inputs + outputs):
            self.waits += _waits(op, args, kwargs, inputs + outputs)
            self.launches += bool(outputs) and not (op.is_view or _is_free(op))
            self._note_memory(inputs, outputs)
        return result

    @property
    def scratch(self) -> int:
        """The peak without the tensors that are still held, such as a state's new pieces."""
        return self.peak - sum(size for ref, size in self._held.items() if not ref.expired())

    def _note_memory(self, inputs: list[Tensor], outputs: list[Tensor]) -> None:
        known = _storages(inputs)
        if new := {ref: size for ref, size in _storages(outputs).items() if ref not in known}:
            self._held = {ref: size for ref, size in self._held.items() if not ref.expired()} | new
            self.peak = max(self.peak, sum(self._held.values()))


def _tensors(tree: Any) -> list[Tensor]:
    return [x for x in tree_leaves(tree) if isinstance(x, Tensor)]


def _storages(tensors: list[Tensor]) -> dict[StorageWeakRef, int]:
    real = (x.hidden if isinstance(x, Remote) else x for x in tensors if not x.is_cpu)
    return {StorageWeakRef(x.untyped_storage()): x.untyped_storage().nbytes() for x in real}


def _is_free(op: Any) -> bool:
    return "empty" in op.name() or op is torch.ops.aten._unsafe_view.default


def _waits(op: Any, args: Any, kwargs: dict[str, Any], tensors: list[Tensor]) -> bool:
    name = op.overloadpacket.__name__
    if name in ("_to_copy", "copy_"):
        unhurried = kwargs.get("non_blocking") or args[2:] == (True,)
        return any(x.is_cpu for x in tensors) and not unhurried
    if name in ("index", "index_put", "index_put_"):
        return any(x.is_cpu or x.dtype == torch.bool for x in _tensors(args[1]))
    return bool(_NEEDS_VALUES & set(op.tags)) and kwargs.get("output_size") is None
