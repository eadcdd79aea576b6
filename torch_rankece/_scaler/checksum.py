"""A cheap checksum of a model's weights, which tells whether a fit still belongs to them."""

from collections.abc import Iterable, Mapping
from hashlib import blake2b
from typing import Any

import torch
from torch import Tensor, nn

_VALUES = 256  # that are read of each parameter; a step of training moves nearly all


class Checksum:
    """Taking one does not wait for the device. Sharded and quantised weights are left out."""

    def __init__(self, weights: Iterable[tuple[str, Any]]) -> None:
        readable = {name: x.detach() for name, x in weights if _is_readable(x)}
        self._shapes = {name: tuple(x.shape) for name, x in readable.items()}
        self._samples = {name: _sample(x) for name, x in readable.items()}
        # By name and shape. A shard has another shape than the whole, so the two never meet.
        self._digests: dict[tuple[str, tuple[int, ...]], bytes] = {}

    @classmethod
    def of(cls, model: nn.Module) -> "Checksum":
        return cls(model.named_parameters())

    def read(self) -> "Checksum":
        """Wait for the device, and keep only the digests."""
        while self._samples:
            name, x = self._samples.popitem()
            values = x.cpu().float().numpy().tobytes()
            self._digests[name, self._shapes[name]] = blake2b(values, digest_size=8).digest()
        return self

    def matches(self, other: "Checksum") -> bool:
        """Whether no weight that both have differs."""
        mine, theirs = self.read()._digests, other.read()._digests
        return all(theirs.get(key, own) == own for key, own in mine.items())

    def same_in(self, state_dict: Mapping[str, Any]) -> "Checksum":
        """Of the same weights in a checkpoint."""
        return Checksum((name, state_dict.get(name)) for name in self._shapes)

    def includes(self, layer: nn.Module) -> bool:
        """Whether the layer's weight is among these, under any name, if any has its shape."""
        (((_, shape), digest),) = Checksum([("", layer.weight)]).read()._digests.items()
        alike = [own for key, own in self.read()._digests.items() if key[1] == shape]
        return not alike or digest in alike


def _is_readable(x: Any) -> bool:
    plain = type(x) in (Tensor, nn.Parameter) and x.layout == torch.strided
    return plain and x.is_floating_point() and not x.is_meta


def _sample(x: Tensor) -> Tensor:
    """In bfloat16, so that a change of precision is no change of weights."""
    return x.flatten()[:: x.numel() // _VALUES | 1].to(torch.bfloat16, copy=True)
