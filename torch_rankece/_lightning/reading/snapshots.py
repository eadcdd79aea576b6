"""Keep a module's output as it was returned, whatever the step then does to it."""

import copy
import dataclasses
from collections.abc import MutableMapping
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from .. import workarounds
from .outputs import find_entry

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
