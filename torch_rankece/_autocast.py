"""The one switch that keeps autocast away from the package's arithmetic."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

_DEVICE_TYPES = ("cpu", "cuda", "mps", "xpu")


@contextmanager
def without_autocast() -> Iterator[None]:
    """Turn autocast off on every device, as a context or as a decorator.

    Lightning runs each step under autocast, which gives a product of float32 matrices half
    precision. Autocast leaves float64 alone, so only code that works in float32 needs this.
    """
    # torch.autocast(enabled=False) takes one device, warns if it is absent, and is slower.
    enabled = [device for device in _DEVICE_TYPES if torch.is_autocast_enabled(device)]
    for device in enabled:
        torch.set_autocast_enabled(device, False)
    try:
        yield
    finally:
        for device in enabled:
            torch.set_autocast_enabled(device, True)
