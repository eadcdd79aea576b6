"""Turn what users pass into plain tensors of a few dtypes, without reading a value."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

Values = Tensor | ArrayLike

_FLOATS = (torch.float32, torch.float64)
_PREDS = (*_FLOATS, torch.bfloat16, torch.float16)
_LABELS = (torch.int64, *_FLOATS)


def convert(preds: Any, target: Any) -> tuple[Tensor, Tensor]:
    """Return both as tensors on the device of `preds`. They may alias the input, and be narrow."""
    preds, target = as_tensor("preds", preds, np.float64), as_tensor("target", target)
    if preds.dtype not in _PREDS:
        if not preds.is_floating_point():
            whole = preds.dtype != torch.bool and not preds.is_complex()
            percentages = " If they are percentages, pass preds / 100." if whole else ""
            raise ValueError(
                f"preds must be floating point; got {preds.dtype}. Pass probabilities or logits, "
                f"not predicted classes.{percentages}"
            )
        preds = preds.float()
    if target.is_complex():
        raise ValueError(f"target must hold integer labels; got {target.dtype}.")
    return preds, to_device_of(target, preds)


def wide_labels(target: Tensor) -> Tensor:
    """Return the labels in a dtype in which any `ignore_index` can be compared."""
    if target.dtype in _LABELS:
        return target
    return target.float() if target.is_floating_point() else target.long()


def wide_weights(weight: Tensor) -> Tensor:
    """Return the weights in the most precise dtype that their device has."""
    return weight.double() if has_float64(weight.device) else weight.float()


def is_a(value: Any, *names: str) -> bool:
    """Check an object's class and bases by name, so that their package need not be imported."""
    return any(kind.__name__ in names for kind in type(value).__mro__)


def has_float64(device: torch.device) -> bool:
    return device.type != "mps"


def to_device_of(values: Tensor, preds: Tensor) -> Tensor:
    """Move the values to the device of `preds`, without waiting where that is safe."""
    if values.device == preds.device:
        return values
    if values.dtype == torch.float64 and not has_float64(preds.device):
        values = values.float()
    return values.to(preds.device, non_blocking=_need_not_wait(values, preds.device))


def _need_not_wait(values: Tensor, device: torch.device) -> bool:
    """Return whether a copy of the values to the device may be non-blocking.

    Pageable memory is read before the call returns, except by MPS, which reads it later. A copy
    towards the CPU must always wait, or its values would be read before they arrive.
    """
    return values.is_cpu and device.type != "mps" and not values.is_pinned()


def tensor_without_wait(
    numbers: Sequence[float], dtype: torch.dtype, device: torch.device
) -> Tensor:
    """Make a tensor on the device without waiting for the device, except on MPS."""
    values = torch.tensor(numbers, dtype=dtype, device="cpu")
    return values.to(device, non_blocking=device.type != "mps")


def as_tensor(name: str, values: Any, untyped: type | None = None) -> Tensor:
    """Return a plain, detached, dense tensor. Python numbers get the dtype `untyped`."""
    if not isinstance(values, Tensor):
        return _from_array(name, values, untyped)
    if values.requires_grad:
        values = values.detach()
    if type(values) is not Tensor:
        values = _from_subclass(name, values)
    if values.is_nested:
        raise ValueError(
            f"{name} is a nested tensor. Pass preds.to_padded_tensor(0) and "
            "target.to_padded_tensor(-100), with ignore_index=-100."
        )
    if values.layout != torch.strided:
        raise ValueError(f"{name} is a sparse tensor. Pass {name}.to_dense().")
    return cast(Tensor, values)


def _from_subclass(name: str, values: Tensor) -> Tensor:
    if hasattr(values, "full_tensor"):
        raise ValueError(
            f"{name} is a DTensor. If each rank holds samples of its own, pass {name}.to_local(). "
            f"If the ranks share the samples, pass {name}.full_tensor()."
        )
    # The metadata of subclasses such as MONAI's and torchvision's would follow every operation.
    only_metadata = type(values).__torch_dispatch__ is Tensor.__torch_dispatch__
    return values.as_subclass(Tensor) if only_metadata else values


def _from_array(name: str, values: Any, untyped: type | None) -> Tensor:
    if np.ma.is_masked(values):
        raise ValueError(
            f"{name} is a masked array, whose mask would be lost. Set target to -100 wherever an "
            "entry is masked, fill the array, and pass ignore_index=-100."
        )
    try:
        array = np.asarray(values, dtype=None if hasattr(values, "dtype") else untyped)
        if array.dtype == object:
            array = np.array(array.tolist())
            if array.dtype == object or (untyped and array.dtype.kind in "iub"):
                array = array.astype(np.float64)  # None becomes NaN
        # The copy is writable, in native byte order and without negative strides, as torch needs.
        return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{name} must be one tensor, array or list of numbers, with rows of equal length; "
            f"got a {type(values).__name__} that is not ({error})."
        ) from error
