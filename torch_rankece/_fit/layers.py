"""Change the values of a layer's parameters, so that its outputs become a map of what they were."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._inputs.conversion import is_a
from .._steps.running import device_of

SCRIPTED = torch.jit.ScriptModule
TRANSPOSED = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
WEIGHT_DTYPES = (torch.float64, torch.float32, torch.float16, torch.bfloat16)
_QUANTISED_FROM = 2**16  # A buffer of so many integers holds weights, which are too large to copy.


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
    rows: tuple[int, ...] = ()  # the outputs that change, unless all do


def named(model: nn.Module, name: str) -> nn.Module:
    """Return a submodule as `get_submodule` does, which a scripted model lacks."""
    return reduce(getattr, filter(None, name.split(".")), model)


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


def is_sharded(model: nn.Module) -> bool:
    """Recognise FSDP, tensor parallelism and DeepSpeed's ZeRO-3.

    FSDP2 is known by its class, since it leaves plain, temporary parameters after a validation.
    """
    marks = "full_tensor", "_is_flat_param", "_fsdp_flattened", "ds_id"
    by_marks = any(hasattr(x, mark) for x in model.parameters() for mark in marks)
    return by_marks or any(is_a(x, "FSDPModule") for x in model.modules())


def is_under_adapter(model: nn.Module, name: str) -> bool:
    """Return whether a layer belongs to the base of a PEFT adapter, which saves only its own."""
    path = name.split(".")
    parents = (named(model, ".".join(path[:end])) for end in range(len(path)))
    return "modules_to_save" not in path and any(
        is_a(x, "PeftModel") or getattr(x, "_hf_peft_config_loaded", False) for x in parents
    )


def width(module: nn.Module) -> int | None:
    """Return the number of a module's outputs, if all its parameters agree on one."""
    own = own_parameters(module).values()
    sizes = {x.shape[_output_dim(module, x)] if x.ndim else None for x in own}
    return sizes.pop() if len(sizes) == 1 else None


def _output_dim(module: nn.Module, parameter: Tensor) -> int:
    return 1 if isinstance(module, TRANSPOSED) and parameter.ndim > 1 else 0


@contextmanager
def without_trace(model: nn.Module) -> Iterator[set[nn.Module]]:
    """Undo what running the model does to its buffers, and to the tensors that it caches.

    A module that replaced a tensor gets all its attributes back, since they may describe a cache.
    Those that are added to the yielded set keep theirs, as all do if the model has been moved.
    """
    states = {x: (dict(vars(x)), dict(x._buffers.items()), _tensor_ids(x)) for x in model.modules()}
    values = [(x, x.clone()) for x in model.buffers() if _may_be_state(x)]
    kept: set[nn.Module] = set()
    device = device_of(model)
    try:
        yield kept
    finally:
        for buffer, saved in values:
            if not torch.equal(buffer, saved):
                with _writing(buffer):
                    buffer.resize_as_(saved).copy_(saved)
        for module, (attributes, buffers, ids) in states.items():
            if module not in kept and _tensor_ids(module) != ids and device_of(model) == device:
                module.__dict__ = attributes
                for name, old in buffers.items():
                    module._buffers[name] = old


def _tensor_ids(module: nn.Module) -> list[int]:
    return [
        id(x) for x in (*vars(module).values(), *module._buffers.values()) if torch.is_tensor(x)
    ]


def _may_be_state(buffer: Tensor) -> bool:
    is_dense = type(buffer) is Tensor and buffer.layout == torch.strided and not buffer.is_meta
    return is_dense and (buffer.dtype in WEIGHT_DTYPES or buffer.numel() < _QUANTISED_FROM)


@contextmanager
def folded(model: nn.Module, layer: Layer, affine: Affine, keep: bool = False) -> Iterator[None]:
    """Fold a map into a layer, and undo that bit for bit at the end.

    With `keep` it is undone only if the block raises. Nothing here knows whether the model's output
    follows, so the caller must look.
    """
    module = named(model, layer.name)
    own = own_parameters(module)
    saved = {name: x.detach().to("cpu", copy=True) for name, x in own.items()}
    undo = True
    try:
        for name, parameter in own.items():
            with _writing(parameter):
                _fold(parameter, _output_dim(module, parameter), name, affine, layer)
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
    torch.clear_autocast_cache()  # The cache would go on serving a cast of the old values.


def _fold(parameter: Tensor, dim: int, name: str, affine: Affine, layer: Layer) -> None:
    factor, shift = affine
    is_shifted = name == "bias" and bool(shift.any())
    if layer.rows:
        rows = torch.tensor(layer.rows, device=parameter.device)
        part = parameter.index_select(dim, rows)
        _fold(part, dim, name, affine, layer._replace(rows=()))
        parameter.index_copy_(dim, rows, part)
    elif layer.from_one and name == "weight" and factor.ndim == 0:
        parameter.copy_(((1 + parameter.cpu().double()) * factor - 1).to(parameter.dtype))
    elif factor.ndim == 0 and not is_shifted:
        parameter.mul_(float(factor))  # The head of a vocabulary is too large to copy.
    elif parameter.shape[dim : dim + 1] == shift.shape:
        values = parameter.cpu().double().movedim(dim, -1)
        new = Affine(factor, shift * is_shifted)(values)
        parameter.copy_(new.movedim(-1, dim).to(parameter.dtype))
