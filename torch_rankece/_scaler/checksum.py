"""A cheap checksum of a model's weights, which tells whether a fit still belongs to them."""

from collections.abc import Iterable, Mapping
from hashlib import blake2b
from typing import Any

import torch
from torch import Tensor, nn

_VALUES = 256  # About so many values are read of each parameter. Training moves nearly all.


class Checksum:
    """A fingerprint of some weights, which is taken without waiting for the device.

    Sharded and quantised weights are left out.
    """

    def __init__(self, weights: Iterable[tuple[str, Any]]) -> None:
        readable = {name: x.detach() for name, x in weights if _is_readable(x)}
        self._shapes = {name: tuple(x.shape) for name, x in readable.items()}
        self._samples = {name: _sample(x) for name, x in readable.items()}
        # The key includes the shape, so that a shard is never compared with the whole weight.
        self._digests: dict[tuple[str, tuple[int, ...]], set[bytes]] = {}

    @classmethod
    def of(cls, model: nn.Module) -> "Checksum":
        return cls(model.named_parameters())

    def read(self) -> "Checksum":
        """Wait for the device, and keep only the digests."""
        while self._samples:
            name, x = self._samples.popitem()
            self._digests[name, self._shapes[name]] = _digests_after_casts(x.cpu())
        return self

    def matches(self, other: "Checksum") -> bool:
        """Return whether the two checksums agree on every weight that both have."""
        mine, theirs = self.read()._digests, other.read()._digests
        return all(theirs.get(key, own) & own for key, own in mine.items())

    def same_in(self, state_dict: Mapping[str, Any]) -> "Checksum":
        """Return the checksum of the weights that have the same names in a checkpoint."""
        return Checksum((name, state_dict.get(name)) for name in self._shapes)

    def includes(self, layer: nn.Module) -> bool:
        """Return whether the layer's weight is among these, or none of these has its shape."""
        (((_, shape), digests),) = Checksum([("", layer.weight)]).read()._digests.items()
        alike = [own for key, own in self.read()._digests.items() if key[1] == shape]
        return not alike or any(digests & own for own in alike)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Take a pickle of an earlier release, which holds a single digest for each weight."""
        vars(self).update(state)
        self._digests = {k: {x} if isinstance(x, bytes) else x for k, x in self._digests.items()}


def _is_readable(x: Any) -> bool:
    plain = type(x) in (Tensor, nn.Parameter) and x.layout == torch.strided
    return plain and x.is_floating_point() and not x.is_meta


def _sample(x: Tensor) -> Tensor:
    return x.flatten()[:: x.numel() // _VALUES | 1].to(torch.float32, copy=True)


def _digests_after_casts(sample: Tensor) -> set[bytes]:
    """Return the digests of the values in bfloat16, after each way of casting them there.

    A cast to float16 on the way rounds some values differently. So weights that were only cast
    share one of these digests with the original weights, though not always the first.
    """
    casts = sample, sample.half(), sample.bfloat16().half()
    return {blake2b(x.bfloat16().float().numpy().tobytes(), digest_size=8).digest() for x in casts}
