"""Move a fit into an affine layer: (W x + b) / T + shift = (W / T) x + (b / T + shift)."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from .._fit.layers import TRANSPOSED, WEIGHT_DTYPES

_KINDS = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d, *TRANSPOSED)
USE_CALIBRATE = (
    "Or call torch_rankece.calibrate(model, loader), which finds the layer and a fit that the "
    "model can hold, and checks the result."
)
_INSTEAD = "Or keep the scaler as the model's last module."


def outputs_of(layer: Any) -> int:
    """Return the number of a layer's outputs, or raise if the layer cannot take a fit."""
    name = type(layer).__name__
    if ".quantized" in type(layer).__module__ or hasattr(layer, "weight_fake_quant"):
        raise _refusal(name, "quantised", "Fold first, and quantise afterwards.")
    # A subclass with a forward of its own, such as an adapter, may do more than W x + b.
    if not any(isinstance(layer, x) and type(layer).forward is x.forward for x in _KINDS):
        raise ValueError(
            "fold_into takes a plain torch.nn.Linear or convolution; got a "
            f"{type(layer).__module__}.{name}. Pass the layer itself that gives the logits. Merge "
            "any adapter first, since its base_layer gives only a part of the logits. "
            f"{USE_CALIBRATE}"
        )
    own = dict(layer.named_parameters(recurse=False))
    held = [key for key in ("weight", "bias") if getattr(layer, key) is not None]
    if parametrize.is_parametrized(layer) or any(
        key.startswith(("weight_", "bias_")) for key in own
    ):
        remedy = "Remove the parametrisation or pruning first, as by remove_parametrizations."
        raise _refusal(name, "parametrised", remedy)
    weight = layer.weight
    if isinstance(weight, nn.UninitializedParameter) or weight.is_meta:
        raise _refusal(name, "not initialised", "Load or train them first.")
    outputs: int = layer.out_features if isinstance(layer, nn.Linear) else layer.out_channels
    rows = layer.in_channels if isinstance(layer, TRANSPOSED) else outputs
    whole = weight.ndim > 1 and len(weight) == rows and own.keys() >= set(held)
    if hasattr(weight, "full_tensor") or (type(weight) in (nn.Parameter, Tensor) and not whole):
        raise _refusal(name, "sharded", "Load the whole model in one process, and fold there.")
    if type(weight) is not nn.Parameter or weight.dtype not in WEIGHT_DTYPES:
        raise _refusal(name, "quantised", "Fold first, and quantise afterwards.")
    return outputs


def _refusal(name: str, state: str, remedy: str) -> ValueError:
    return ValueError(f"The weights of this {name} are {state}. {remedy} {_INSTEAD}")


def fold(layer: Any, temperature: Tensor, shift: Tensor) -> None:
    """Give the layer new parameters that hold a fit of one value, or of one for each output."""
    if layer.bias is None and shift.any():
        raise ValueError(
            f"The fit has a shift, but this {type(layer).__name__} has no bias to take it. Keep "
            f"the scaler as the model's last module. {USE_CALIBRATE}"
        )
    # Even under inference mode, the new parameters must be fit for training.
    with torch.inference_mode(False), torch.no_grad():
        wide = torch.promote_types(layer.weight.dtype, torch.float32)
        t, shift = (x.to(layer.weight.device, wide).flatten() for x in (temperature, shift))
        new = {"weight": layer.weight / _beside_weight(t, layer)}
        if layer.bias is not None:
            new["bias"] = layer.bias / t + shift
        new = {key: x.to(getattr(layer, key).dtype) for key, x in new.items()}
        if any((x.isinf() & getattr(layer, key).isfinite()).any() for key, x in new.items()):
            raise ValueError(
                f"The folded weights would overflow {layer.weight.dtype}. Call layer.float() first."
            )
        for key, x in new.items():
            setattr(layer, key, nn.Parameter(x, getattr(layer, key).requires_grad))


def _beside_weight(values: Tensor, layer: Any) -> Tensor:
    """Reshape a value for each output so that it broadcasts against the layer's weight."""
    ones = [1] * (layer.weight.ndim - 2)
    if not isinstance(layer, TRANSPOSED) or len(values) == 1:
        return values.view(-1, 1, *ones)
    # A transposed convolution's weight has the shape (inputs, outputs of the input's group, ...).
    by_group = values.view(layer.groups, -1, *ones)
    return by_group.repeat_interleave(layer.in_channels // layer.groups, 0)
