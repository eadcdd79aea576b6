"""Change the values of a layer's parameters, so that its outputs become a map of what they were."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor, nn

TRANSPOSED = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
WEIGHT_DTYPES = (torch.float64, torch.float32, torch.float16, torch.bfloat16)


class Affine(NamedTuple):
    """The new outputs are z `factor` + `shift`, with float64 on the CPU.

    The factor is one number, a number for each output, or a matrix.
    """

    factor: Tensor
    shift: Tensor

    def __call__(self, z: Tensor) -> Tensor:
        return (z @ self.factor if self.factor.ndim == 2 else z * self.factor) + self.shift


class Layer(NamedTuple):
    """A module of the model, by name, so that the ranks can tell each other of it."""

    name: str
    from_one: bool = False  # whether it multiplies by 1 + weight, as Gemma's normalisation does


def own_parameters(module: nn.Module) -> dict[str, nn.Parameter]:
    """Return a module's parameters, and those from which a parametrisation computes its weight."""
    own = dict(module.named_parameters(recurse=False))
    if (parametrised := getattr(module, "parametrizations", None)) is not None:
        own |= dict(parametrised.named_parameters("parametrizations"))
    return own


def changeable(model: nn.Module) -> dict[nn.Module, str]:
    """Return the names of the modules whose parameters are plain floats and theirs alone."""
    plain = (x for module in model.modules() for x in module.parameters(False) if _is_plain(x))
    owners = Counter(map(_address, plain))
    return {
        module: name
        for name, module in model.named_modules()
        if (own := own_parameters(module).values())
        and all(_is_plain(x) and owners[_address(x)] == 1 for x in own)
        and not is_quantised(module)
    }


def _is_plain(parameter: Tensor) -> bool:
    """Return whether a parameter holds dense floats, and is no wrapper around other tensors."""
    is_dense = parameter.layout == torch.strided and not hasattr(parameter, "__tensor_flatten__")
    return is_dense and parameter.dtype in WEIGHT_DTYPES and not parameter.is_meta


def _address(parameter: Tensor) -> int:
    """Return what two tied parameters have in common, even if they are different objects."""
    return parameter.data_ptr() or id(parameter)


def is_quantised(module: nn.Module) -> bool:
    by_class = ".quantized" in type(module).__module__ or hasattr(module, "weight_fake_quant")
    return by_class or any(
        x.dtype not in WEIGHT_DTYPES or type(x).__module__.startswith(("torchao", "bitsandbytes"))
        for x in module.parameters(recurse=False)
    )


def is_sharded(module: nn.Module) -> bool:
    """Recognise the parameters of FSDP, of tensor parallelism and of DeepSpeed's ZeRO-3."""
    marks = "full_tensor", "_is_flat_param", "_fsdp_flattened", "ds_id"
    return any(hasattr(x, mark) for x in module.parameters(recurse=False) for mark in marks)


def has_outputs(module: nn.Module, outputs: int) -> bool:
    return any(_output_dim(module, x, outputs) is not None for x in own_parameters(module).values())


def _output_dim(module: nn.Module, parameter: Tensor, outputs: int) -> int | None:
    dim = 1 if isinstance(module, TRANSPOSED) and parameter.ndim > 1 else 0
    return dim if parameter.ndim and parameter.shape[dim] == outputs else None


def has_bias(module: nn.Module, outputs: int) -> bool:
    bias = own_parameters(module).get("bias")
    return bias is not None and bias.shape == (outputs,)


@contextmanager
def folded(model: nn.Module, layer: Layer, affine: Affine, keep: bool = False) -> Iterator[None]:
    """Fold a map into a layer, and undo that bit for bit at the end.

    With `keep` it is undone only if the block raises. Nothing here knows whether the model's output
    follows, so the caller must look.
    """
    module = model.get_submodule(layer.name)
    own = own_parameters(module)
    saved = {name: x.detach().to("cpu", copy=True) for name, x in own.items()}
    undo = True
    try:
        for name, parameter in own.items():
            with _writing(parameter):
                _fold(module, name, parameter, affine, layer.from_one)
        yield
        undo = not keep
    finally:
        for name, parameter in own.items() if undo else ():
            with _writing(parameter):
                parameter.copy_(saved[name])


@contextmanager
def _writing(parameter: Tensor) -> Iterator[None]:
    with torch.inference_mode(parameter.is_inference()), torch.no_grad():
        yield
    torch.clear_autocast_cache()  # It would go on serving a cast of the old values.


def _fold(module: nn.Module, name: str, parameter: Tensor, affine: Affine, from_one: bool) -> None:
    factor, shift = affine
    dim = _output_dim(module, parameter, len(shift))
    is_shifted = name == "bias" and bool(shift.any())
    if from_one and name == "weight":
        parameter.copy_(((1 + parameter.cpu().double()) * factor - 1).to(parameter.dtype))
    elif factor.ndim == 0 and not is_shifted:
        parameter.mul_(float(factor))  # The head of a vocabulary is too large to copy.
    elif dim is not None:
        values = parameter.cpu().double().movedim(dim, -1)
        new = Affine(factor, shift * is_shifted)(values)
        parameter.copy_(new.movedim(-1, dim).to(parameter.dtype))
