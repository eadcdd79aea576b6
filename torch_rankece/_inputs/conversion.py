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
    """Both on the device of `preds`. They may alias the input, and `preds` may have 16 bits."""
    preds, target = as_tensor("preds", preds, np.float64), as_tensor("target", target)
    if preds.dtype not in _PREDS:
        if not preds.is_floating_point():
            raise ValueError(
                f"preds must be floating point; got {preds.dtype}. "
                "Pass probabilities or logits, not predicted classes."
            )
        preds = preds.float()
    if target.dtype not in _LABELS:
        if target.is_complex():
            raise ValueError(f"target must hold integer labels; got {target.dtype}.")
        target = target.float() if target.is_floating_point() else target.long()
    return preds, to_device_of(target, preds)


def has_float64(device: torch.device) -> bool:
    return device.type != "mps"


def to_device_of(values: Tensor, preds: Tensor) -> Tensor:
    """On the device of `preds`."""
    if values.device == preds.device:
        return values
    # Pageable memory is read before the call returns, so that copy need not wait for the device.
    return values.to(preds.device, non_blocking=values.is_cpu and not values.is_pinned())


def tensor_without_wait(
    numbers: Sequence[float], dtype: torch.dtype, device: torch.device
) -> Tensor:
    """A tensor on the device, made without waiting for it."""
    return torch.tensor(numbers, dtype=dtype, device="cpu").to(device, non_blocking=True)


def as_tensor(name: str, values: Any, untyped: type | None = None) -> Tensor:
    """Python numbers, which have no dtype of their own, get `untyped`."""
    if not isinstance(values, Tensor):
        return _from_array(name, values, untyped)
    if values.requires_grad:
        values = values.detach()
    if type(values) is not Tensor:
        values = _from_subclass(name, values)
    if values.layout != torch.strided or values.is_nested:
        raise ValueError(
            f"{name} is a sparse or nested tensor. Pass {name}.to_dense(), or pad it and mark the "
            "padding with ignore_index."
        )
    return cast(Tensor, values)


def _from_subclass(name: str, values: Tensor) -> Tensor:
    if hasattr(values, "full_tensor"):
        raise ValueError(
            f"{name} is a DTensor. If each rank holds samples of its own, pass {name}.to_local(). "
            f"If the ranks share the samples, pass {name}.full_tensor()."
        )
    # Such as MONAI's and torchvision's, whose metadata would follow every operation.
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
            f"{name} must be a tensor, an array or a list of numbers; "
            f"got a {type(values).__name__} that is not ({error})."
        ) from error
