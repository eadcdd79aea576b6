"""Find the layer that can hold a calibration, by trying.

A probe is a known map that is folded into a layer for one run of one batch. The layer holds such
maps if the model's output then is the probe's map of what it was before. A trace of one run, and
a backward pass, then show whether anything but the logits would change with that layer.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning_utilities import apply_to_collection
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from .._inputs.batch import Batch
from .._inputs.options import Options
from .._state.softmax_loss import MASKED_FROM
from .._steps.outputs import StepData, arranged, tensors_in
from . import layers, refusals
from .layers import Affine, Layer
from .methods import WITHOUT_SHIFTS, Method

_COMPARED_VALUES = 2**20  # of a batch's logits, in rows that are spread evenly over it
# The last layers are tried, and so are the last with an output for each class, since an auxiliary
# head may run after the main one.
_LAST_LAYERS, _LAST_HEADS = 3, 5
# A probe takes the largest logit to about this, which is beyond the soft caps in use (30 and 50).
_REACH = 128.0
_MOST_DOUBLINGS = 12  # More could overflow float16 weights.
# Outputs agree within this many roundings of the largest logit. Sums of float32 products are
# allowed more, and an accelerator may compute them with TF32's ten bits.
_ROUNDINGS, _OF_FLOAT32, _OF_TF32 = 4, 2.0**-15, 2.0**-10


class Holder(NamedTuple):
    """A layer, and the methods that can be folded into it."""

    layer: Layer
    methods: frozenset[Method]


@contextmanager
def watching(
    modules: Sequence[nn.Module], seen: Callable[[nn.Module, Any], Any]
) -> Iterator[set[nn.Module]]:
    """Make `seen(module, output)` a forward hook, and yield the modules that can have one."""
    watched = {x for x in modules if not isinstance(x, layers.SCRIPTED)}
    with ExitStack() as hooks:
        for module in watched:
            hooks.enter_context(module.register_forward_hook(lambda m, _, out: seen(m, out)))
        yield watched


class _Output(NamedTuple):
    call: int  # the first call that returned this tensor
    shape: torch.Size


class _Trace:
    """What the modules returned in one run, in the order in which they finished."""

    def __init__(self) -> None:
        self.modules: list[nn.Module] = []
        self._outputs: list[list[_Output]] = []
        self._first_call = WeakIdKeyDictionary()

    def add(self, module: nn.Module, output: Any) -> None:
        floats = {x for x in tensors_in(output) if x.is_floating_point() and not x.is_nested}
        calls = {x: self._first_call.setdefault(x, len(self.modules)) for x in floats if x.ndim}
        self._outputs.append([_Output(call, x.shape) for x, call in calls.items()])
        self.modules.append(module)

    def shape_of(self, module: nn.Module) -> torch.Size:
        """Return the shape of a module's first output, which is empty if none was seen."""
        outputs = self._outputs[self.modules.index(module)] if module in self.modules else []
        return outputs[0].shape if outputs else torch.Size()

    def feeds_only_logits(self, module: nn.Module, columns: int, count: int) -> bool:
        """Return whether only `count` logits, in so many columns, are computed after a module.

        Later modules may pass on values of its own shape, or give logits, perhaps for more
        positions than are scored. The outermost one must return the logits alone, or with a loss.
        """
        if not (own := self.shape_of(module)):
            return False
        start = self.modules.index(module)
        later = [[x.shape for x in call if x.call >= start] for call in self._outputs[start:]]

        def are_logits(shape: torch.Size) -> bool:
            return shape[-1] == columns or shape.numel() == count

        others = (x for call in later for x in call if not are_logits(x))
        passed_on = all(x[-1] == own[-1] or x.numel() == own.numel() for x in others)
        return passed_on and [are_logits(x) for x in later[-1]] == [True]


class Prober:
    """Run one batch again and again, and compare its logits with what they were at first."""

    def __init__(
        self, model: nn.Module, options: Options, first: Batch, rerun: Callable[[], StepData]
    ) -> None:
        self._model, self._options, self._rerun = model, options, rerun
        self._is_distribution, self._logits = first.is_distribution, _excerpt(first)
        self._outputs = self._logits.shape[1]
        self.rounding = _OF_FLOAT32 if all(x.is_cpu for x in model.parameters()) else _OF_TF32
        below_top = self._logits - self._top(self._logits)
        self._masked = below_top.abs() >= MASKED_FROM
        self._compared = below_top.abs() < MASKED_FROM  # An ignored entry may be NaN.

    def on(self, rerun: Callable[[], StepData]) -> "Prober":
        """Return a prober of another batch, with the same tolerance."""
        other = Prober(self._model, self._options, arranged(rerun(), self._options), rerun)
        other.rounding = self.rounding
        return other

    def find(self, wanted: Sequence[Method]) -> Holder:
        """Return the last layer that holds a temperature, or raise the reason why none does."""
        names, trace = layers.changeable(self._model), _Trace()
        ran: dict[nn.Module, float] = {}  # each layer's rounding
        ran |= {x: self.rounding for x in names if isinstance(x, layers.SCRIPTED)}

        def seen(module: nn.Module, output: Any) -> None:
            trace.add(module, output)
            if layers.own_parameters(module) or hasattr(module, "_packed_params"):
                is_float = isinstance(output, Tensor) and output.is_floating_point()
                ran.pop(module, None)  # The order is that of each module's last run.
                ran[module] = torch.finfo(output.dtype).eps if is_float else 0

        with watching(list(self._model.modules()), seen):
            step = self._rerun()
        count, again = math.prod(np.shape(step.preds)), _excerpt(arranged(step, self._options))
        del step  # The logits may be large.
        self.rounding = max([self.rounding, *list(ran.values())[-_LAST_LAYERS:]])
        if not self._agree(again, self._affine(1.0)):
            raise refusals.refusal(
                "The same batch gave different logits twice in eval mode, so no change to the "
                "model can be checked."
            )
        order, last = [x for x in reversed(ran) if x in names], next(reversed(ran), None)
        heads = [x for x in order if layers.width(x) == self._outputs][:_LAST_HEADS]
        tried = [x for x in order if x in heads or x in order[:_LAST_LAYERS]]
        # A head is tried first, since it holds the most and nothing else reads its outputs.
        for module in sorted(tried, key=lambda x: x not in heads):
            for layer in _readings(names[module], module):
                if self._holds(layer, self._temperature_probe()):
                    if module not in heads or (_is_normalisation(module) and module is not last):
                        layer = self._narrowed(layer, module, trace, count)
                    return Holder(layer, frozenset(self._methods(layer, module, wanted)))
        in_unit_range = bool((self._logits == self._logits.clamp(0, 1)).all())
        raise refusals.no_layer(self._model, last, self._scale_with(last), in_unit_range)

    def follows(self, affine: Affine) -> bool:
        """Run the batch, and return whether its logits now are this map of what they were."""
        return self._agree(_excerpt(arranged(self._rerun(), self._options)), affine)

    def _narrowed(self, layer: Layer, module: nn.Module, trace: _Trace, count: int) -> Layer:
        """Keep a fit to the `count` logits, in a layer that may give more than those, or raise."""
        may_change_whole = trace.feeds_only_logits(module, self._outputs, count)
        if isinstance(module, nn.Linear | nn.modules.conv._ConvNd):
            dim, class_dim = -1 - len(getattr(module, "kernel_size", ())), self._options.class_dim
            read = _outputs_read(module, dim, lambda: self._rerun().preds, class_dim or 1)
            if read is None:
                may_change_whole &= trace.shape_of(module).numel() == count
            elif read.all():  # A binary logit may be the difference of a head's two outputs.
                may_change_whole |= len(read) == 2
            else:
                layer = layer._replace(rows=tuple(read.nonzero()[:, 0].tolist()))
                if layer.rows and self._holds(layer, self._temperature_probe()):
                    return layer
                may_change_whole = False
        if not may_change_whole:
            raise refusals.refusal(
                f"Scaling the layer {layer.name!r} would scale the logits, but it could not be "
                "shown to change nothing else, such as the logits of other tokens or tasks."
            )
        return layer

    def _scale_with(self, module: nn.Module | None) -> bool:
        """Return whether the logits double when the module's output does."""
        with watching([] if module is None else [module], _doubled):
            return self.follows(self._affine(2.0))

    def _methods(self, layer: Layer, module: nn.Module, wanted: Sequence[Method]) -> list[Method]:
        methods, bias = list(WITHOUT_SHIFTS), layers.own_parameters(module).get("bias")
        is_shiftable = bias is not None and (len(layer.rows) or bias.numel()) == self._outputs
        if set(wanted) <= set(methods) or not is_shiftable:
            return methods
        # The first output moves below all the logits, which shows a ReLU after the layer.
        shift = self._largest_logit(at_least=1) * self._steps(-2, 1)
        if "matrix" in wanted:  # The probe adds to each logit half of the one before it.
            eye = self._steps(1, 1).diag()
            if self._holds(layer, Affine(eye + eye.roll(1, 1) / 2, shift)):
                return [*methods, "shift", "temperature_shift", "matrix"]
        if self._holds(layer, self._affine(1.0)._replace(shift=shift)):
            return [*methods, "shift", "temperature_shift"]
        return methods

    def _temperature_probe(self) -> Affine:
        """Multiply by a power of two, which adds no rounding. Each label gets its own factor."""
        doublings = math.ceil(math.log2(_REACH / self._largest_logit(at_least=1e-30)))
        probe = self._affine(2.0 ** min(max(doublings, 2), _MOST_DOUBLINGS))
        if self._options.task == "multilabel":
            return probe._replace(factor=probe.factor * self._steps(1, 2))
        return probe

    def _holds(self, layer: Layer, probe: Affine) -> bool:
        with layers.without_trace(self._model), layers.folded(self._model, layer, probe):
            return self.follows(probe)

    def _agree(self, logits: Tensor, affine: Affine) -> bool:
        """Compare with the map of the first logits. What was masked must still have no chance."""
        if logits.shape != self._logits.shape:
            return False
        before = self._logits.where(self._compared, 0)
        expected = affine(before)
        # A sum that cancels is no more exact than its terms.
        size = Affine(affine.factor.abs(), affine.shift.abs())(before.abs()).amax()
        still_masked = (logits - self._top(logits)).abs()[self._masked] >= MASKED_FROM / 2
        error = (self._normalised(logits) - self._normalised(expected))[self._compared].abs()
        tolerance = _ROUNDINGS * self.rounding * size.clamp(min=_OF_FLOAT32)
        return bool((error <= tolerance).all() and still_masked.all())

    def _top(self, logits: Tensor) -> Tensor | float:
        return logits.amax(1, keepdim=True) if self._is_distribution else 0.0

    def _normalised(self, logits: Tensor) -> Tensor:
        if not self._is_distribution:
            return logits
        return logits.where(self._compared, -torch.inf).log_softmax(1)

    def _largest_logit(self, at_least: float) -> float:
        return max(float(self._logits.where(self._compared, 0).abs().amax()), at_least)

    def _affine(self, factor: float) -> Affine:
        return Affine(self._logits.new_tensor(factor), self._steps(0, 0))

    def _steps(self, first: float, last: float) -> Tensor:
        """Return a value for each output, in equal steps."""
        return torch.linspace(first, last, self._outputs, dtype=torch.float64, device="cpu")


def _outputs_read(
    module: nn.Module, dim: int, logits_of_a_run: Callable[[], Any], class_dim: int
) -> Tensor | None:
    """Flag the outputs along `dim` on which the logits depend, or return None if that is unknown.

    The graph of the backward pass starts at the module's output, so it takes little memory.
    """
    outputs: list[Tensor] = []

    def start_graph(_: nn.Module, output: Tensor) -> Tensor:
        torch.set_grad_enabled(True)
        outputs.append(torch.ones_like(output).requires_grad_())  # No ReLU hides a positive one.
        return outputs[-1].clone()

    try:
        with torch.inference_mode(False), torch.no_grad(), watching([module], start_graph):
            logits = logits_of_a_run()
            if not isinstance(logits, Tensor) or not outputs:
                return None
            signs = _signs(logits, class_dim)
            gradients = torch.autograd.grad(logits, outputs, signs, materialize_grads=True)
    except RuntimeError:  # The logits were detached, or computed in inference mode.
        return None
    rows = [x.movedim(dim, -1).reshape(-1, x.shape[dim]).any(0) for x in gradients]
    return torch.stack(rows).any(0).cpu()


def _signs(logits: Tensor, class_dim: int) -> Tensor:
    """Weight the classes by numbers that add up to 0, so that a log-softmax's total drops out."""
    signs = torch.ones_like(logits)
    if logits.ndim > 1:
        classes = signs.movedim(class_dim, 0)
        classes[1::2] = -1
        classes[1:2] -= len(classes) % 2
    return signs


def _is_normalisation(module: nn.Module) -> bool:
    return getattr(layers.own_parameters(module).get("weight"), "ndim", None) == 1


def _readings(name: str, module: nn.Module) -> list[Layer]:
    return [Layer(name), *([Layer(name, from_one=True)] if _is_normalisation(module) else [])]


def _doubled(_: nn.Module, output: Any) -> Any:
    return apply_to_collection(output, Tensor, lambda x: 2 * x, allow_frozen=True)


def _excerpt(batch: Batch) -> Tensor:
    """Copy some rows of the logits to the CPU, as float64 with the classes or labels last."""
    logits = batch.preds[:, None] if batch.preds.ndim == 1 else batch.preds
    rows = math.prod(logits.shape[:-1])
    stride = math.ceil(rows / max(_COMPARED_VALUES // logits.shape[-1], 1))
    index = torch.unravel_index(torch.arange(0, rows, stride, device="cpu"), logits.shape[:-1])
    return logits[tuple(x.to(logits.device) for x in index)].cpu().double()
