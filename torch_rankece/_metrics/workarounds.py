"""Work around `torchmetrics.Metric` and torch, mostly by overriding their private methods."""

import copy
import functools
import sys
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch._compile import _disable_dynamo
from torch.nn import Module
from torchmetrics import Metric

from .._distributed.padding import PaddingWatch
from .._inputs.conversion import has_float64
from .._state.samples import ENTRIES
from .._warnings import ACTIVE, Warned

P = ParamSpec("P")
R = TypeVar("R")


def uncompiled(method: Callable[P, R]) -> Callable[P, R]:
    """Keep torch.compile out, as it would recompile for each length of a list state.

    Unlike `torch.compiler.disable`, the wrapper costs and imports nothing if nobody compiles.
    """

    # If the disabled method were made while tracing, torch 2.6 would compile the callees.
    disabled: Callable[P, R] = _disable_dynamo(method)

    @functools.wraps(method)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        return (disabled if torch.compiler.is_compiling() else method)(*args, **kwargs)

    return call


def _callers() -> Iterator[tuple[str, str]]:
    """Yield the module and function of each caller outside this package, the nearest first."""
    frame: Any = sys._getframe()
    while frame := frame.f_back:
        module = frame.f_globals.get("__name__", "")
        is_comprehension = frame.f_code.co_name.endswith("comp>")  # It has a frame before 3.12.
        if not module.startswith("torch_rankece.") and not is_comprehension:
            yield module, frame.f_code.co_name


def check_wrapper(metric: Metric, value: Any) -> None:
    """Refuse a value that the calling wrapper of torchmetrics would garble, or crash on.

    These wrappers ask their metric nothing beforehand, so only the stack shows them.
    """
    outside = (call for call in _callers() if not call[0].startswith("torch."))
    calls, name = list(islice(outside, 2)), type(metric).__name__
    if calls and calls[0][0] == "torchmetrics.wrappers.classwise":
        if isinstance(value, dict):
            raise ValueError(
                f"ClasswiseWrapper needs a tensor, but {name} gives a dict. Use it unwrapped: with "
                "average=None each key has a value for each class. Or wrap a metric of one "
                "number, such as MultiscaleECE."
            )
        if value.ndim == 0:
            raise ValueError(
                f"ClasswiseWrapper needs a value for each class, but this {name} gives one number. "
                "Pass average=None, and for a multiclass task mode='classwise'."
            )
    tracker = [("torchmetrics.wrappers.tracker", x) for x in ("compute_all", "best_metric")]
    if calls == tracker and isinstance(value, dict):
        raise ValueError(
            f"MetricTracker.best_metric() needs one number, but {name} gives a dict. For the least "
            "value of each key, track MetricCollection([metric]) with maximize=False. "
            "compute_all() gives every step's values."
        )


def in_distributed_checkpoint() -> bool:
    return any(module == "torch.distributed.checkpoint.state_dict" for module, _ in _callers())


class MarkedList(list[Tensor]):
    """A state that carries a number, `mark`, to the metrics of a collection that share it.

    A state of its own would do that too, but `ClasswiseWrapper` would then store it.
    """

    mark: int

    @classmethod
    def of(cls, state: list[Tensor], mark: int) -> "MarkedList":
        marked = cls(state)
        marked.mark = mark
        return marked


class ListStateMetric(Metric):
    """A metric that keeps its states as lists of tensors, which it replaces and never changes."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._warned, self._padding = Warned(), PaddingWatch()

    @abstractmethod
    def _packed_samples(self) -> object:
        """Pack the waiting batches, and return this rank's samples."""

    @abstractmethod
    def _check_arguments(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None: ...

    def _wrap_update(self, update: Callable[..., None]) -> Callable[..., None]:
        # The original counts a refused batch, and costs as much as a small update itself.
        @functools.wraps(update)
        @uncompiled
        def wrapped(*args: Any, **kwargs: Any) -> None:
            # The arguments are checked here, since MetricCollection reads update's own signature.
            if kwargs or len(args) != 2:
                self._check_arguments(args, kwargs)
            token = ACTIVE.set(self._warned)  # `active()` would be slower.
            try:
                update(*args, **kwargs)
            finally:
                ACTIVE.reset(token)
            self._padding.note_update()
            self._note_update()

        return wrapped

    def _note_update(self) -> None:
        attributes = self.__dict__  # Module.__setattr__ is slow.
        attributes["_computed"] = None
        attributes["_update_count"] += 1

    def _wrap_compute(self, compute: Callable[[], Any]) -> Callable[[], Any]:
        # The original returns a cached value before syncing, which hangs the ranks without one. It
        # also stays synced after an exception, warns on an empty rank, and squeezes one label's
        # result into a scalar.
        @functools.wraps(compute)
        def wrapped() -> Any:
            cached = self.compute_with_cache and not self.distributed_available_fn()
            value = self._computed if cached else None
            if value is None:
                with self._warned.active():
                    value = compute()
            if cached:
                self._computed = value
            check_wrapper(self, value)
            return value

        return wrapped

    def _copy_state_dict(self) -> dict[str, Any]:
        # The original clones every stored tensor before each sync.
        return {name: getattr(self, name) for name in self._defaults}

    def _apply(self, fn: Callable[[Tensor], Tensor], exclude_state: Sequence[str] = "") -> Module:
        # The original casts states along with the model's weights. They only follow its device.
        self._computed = None
        self._packed_samples()
        before = self.device
        super()._apply(fn, exclude_state=list(self._defaults))
        if self.device != before and not self.compute_on_cpu:
            device = self.device if has_float64(self.device) else torch.device("cpu")
            for name in self._defaults:
                moved = copy.copy(getattr(self, name))  # The copy keeps a MarkedList's mark.
                moved[:] = [x.to(device) for x in moved]
                setattr(self, name, moved)
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        # ClasswiseWrapper casts its metric's states itself, after `_apply` has declined to. Once
        # nothing is waiting, a state of floats has only one dtype, so any other is such a cast.
        old = self.__dict__.get(name) if name.startswith(("data|", "unchecked|")) else None
        if not (old and value and value[0].is_floating_point() and value[0].dtype != old[0].dtype):
            super().__setattr__(name, value)

    def __getattr__(self, name: str) -> Any:
        # torch.distributed.checkpoint looks up each key of a state_dict as an attribute, and has no
        # use for the last one's value.
        if name in ENTRIES and in_distributed_checkpoint():
            return None
        return super().__getattr__(name)

    def reset(self) -> None:
        """Forget all samples, and which warnings were already given."""
        self._warned.reset()
        self._padding = PaddingWatch()
        for name in self._defaults:  # The original empties lists that others may still hold.
            setattr(self, name, [])
        super().reset()

    # A process group cannot be copied, which would break clone() and MetricTracker. A __deepcopy__
    # will not do: ClasswiseWrapper would forward it, and its copy would be the bare metric.
    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"process_group": _Shared(self.process_group)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"process_group": state["process_group"].value})


@dataclass
class _Shared:
    value: Any

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Shared":
        return self
