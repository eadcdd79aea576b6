"""Find what else would change with a layer, so that a fit changes only the logits."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from .._steps.outputs import tensors_in


@contextmanager
def watching(
    modules: Sequence[nn.Module], seen: Callable[[nn.Module, Any], Any]
) -> Iterator[set[nn.Module]]:
    """Make `seen(module, output)` a forward hook, and yield the modules that can have one."""
    watched = {x for x in modules if not isinstance(x, torch.jit.ScriptModule)}
    with ExitStack() as hooks:
        for module in watched:
            hooks.enter_context(module.register_forward_hook(lambda m, _, out: seen(m, out)))
        yield watched


class _Output(NamedTuple):
    call: int  # the first call that returned this tensor
    shape: torch.Size


class Trace:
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


def outputs_read(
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
