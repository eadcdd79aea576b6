"""The base class, which holds the state."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities.exceptions import TorchMetricsUserError

from .._samples.checks import check_batch
from .._samples.inputs import arrange
from .._samples.options import Average, Mode, Options, Task
from .._samples.samples import Samples, Store, tally_store
from . import storage, sync
from .workarounds import ListStateMetric, uncompiled

# Small batches wait as copies and are packed together: their cost is all in the number of calls.
_WAITING_VALUES, _WAITING_BATCHES = 2**15, 64
_STATES = ("data", "unchecked", "waiting")


class CalibrationMetric(ListStateMetric):
    """Accumulates predictions and labels. A subclass says what to make of them."""

    is_differentiable = False
    higher_is_better: bool | None = False
    full_state_update = False

    def __init__(
        self,
        *,
        task: Task = "binary",
        num_classes: int | None = None,
        num_labels: int | None = None,
        mode: Mode = "confidence",
        average: Average = "macro",
        from_logits: bool = False,
        ignore_index: int | None = None,
        validate_args: bool = True,
        resolution: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._options = Options(
            task=task,
            num_classes=num_classes,
            num_labels=num_labels,
            mode=mode,
            average=average,
            from_logits=from_logits,
            ignore_index=ignore_index,
            validate_args=validate_args,
        )
        self._store = self._choose_store(resolution)
        # MetricCollection shares states that have equal names, so a name holds every setting that
        # affects `update`.
        layout = storage.layout(self._options, self._store)
        settings = f"{layout}|{from_logits} {ignore_index} {validate_args} {self.compute_on_cpu}"
        self._names = tuple(f"{state}|{settings}" for state in _STATES)
        for name in self._names:
            self.add_state(name, default=[], dist_reduce_fx="cat")

    def _choose_store(self, resolution: int | None) -> Store:
        return tally_store(self._options, resolution)

    @abstractmethod
    def _value(self, samples: Samples) -> Any: ...

    def update(self, preds: Tensor, target: Tensor) -> None:
        """Add a batch. If it is refused, the state stays as it was."""
        preds, target = self._accept(preds, target)
        name = self._names[2]
        waiting = self.__dict__[name]
        if preds.device != self._device or (waiting and not _alike(waiting, preds, target)):
            self._own()
            self._device, waiting = preds.device, []
        batches = len(waiting) // 2 + 1
        if batches < _WAITING_BATCHES and batches * preds.numel() < _WAITING_VALUES:
            self.__dict__[name] = [*waiting, preds.clone(), target.clone()]
        else:
            self._keep(self._packed().add(*_joined([*waiting, preds, target]), in_place=True))

    @uncompiled
    def forward(self, preds: Tensor, target: Tensor) -> Any:
        """Add a batch and return its own value. The cost does not grow with the state."""
        preds, target = self._accept(preds, target)
        self._own()
        self._device = preds.device
        history = self._packed(preds.device)
        own = everyone = history.emptied().add(preds, target)
        if self.dist_sync_on_step and self.distributed_available_fn():
            everyone = sync.combine(own, self.dist_sync_fn, self.process_group)
        self._forward_cache = self._value(everyone)
        self._keep(history.merge(own.data, own.unchecked))
        self._note_update()
        return self._forward_cache

    def compute(self) -> Any:
        """The value over all batches and ranks. Every rank must call it."""
        return self._value(self._everyones())

    def plot(self, val: Any = None, ax: Any = None) -> Any:
        """Plot one or more results, as torchmetrics does; by default that of `compute()`."""
        return self._plot(val, ax)

    def merge_state(self, incoming_state: dict[str, Any] | Metric) -> None:
        """Add the samples of another metric, or of its `metric_state` or `state_dict()`."""
        states = (
            incoming_state.metric_state if isinstance(incoming_state, Metric) else incoming_state
        )
        if not isinstance(states, dict):
            raise ValueError(f"merge_state takes a metric or a dict; got {type(states).__name__}.")
        self._reduce_states(states)

    @property
    def metric_state(self) -> dict[str, Any]:
        """The states by name, with no batch left waiting."""
        self._own()
        return {name: list(getattr(self, name)) for name in self._names}

    def state_dict(  # type: ignore[override]
        self, destination: dict[str, Any] | None = None, prefix: str = "", keep_vars: bool = False
    ) -> dict[str, Any]:
        """This rank's state if `persistent(True)` was called; as in torchmetrics, else nothing."""
        result = {} if destination is None else destination
        if self._persistent[self._names[0]]:
            result.update({prefix + k: v for k, v in storage.write(self._own()).items()})
        return torch.nn.Module.state_dict(
            self, destination=result, prefix=prefix, keep_vars=keep_vars
        )

    def _accept(self, preds: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        if self._is_synced:
            raise TorchMetricsUserError("A synced metric takes no batch. Call unsync() first.")
        preds, target = arrange(self._options, preds, target)
        if self._options.validate_args:
            check_batch(self._options, preds, target)
        return preds, target

    def _packed(self, device: torch.device | None = None) -> Samples:
        """This rank's samples without the waiting batches."""
        data, unchecked, waiting = (getattr(self, name) for name in self._names)
        # In a MetricCollection, another metric may have received the batches and their device.
        held = waiting or data
        device = device or (held[0].device if held and not held[0].is_cpu else self._device)
        samples = Samples(self._options, self._store, device, data, unchecked, self.compute_on_cpu)
        if data and data[0].device != samples.home:
            return samples.emptied().merge(data, unchecked)
        return samples

    def _own(self) -> Samples:
        """This rank's samples. Only `update` works in place, since the state may be shared."""
        samples = self._packed()
        if waiting := getattr(self, self._names[2]):
            samples = samples.add(*_joined(waiting))
            self._keep(samples)
        return samples

    def _everyones(self) -> Samples:
        if self._is_synced or not self.sync_on_compute:
            return self._own()
        with self.sync_context(dist_sync_fn=self.dist_sync_fn):
            return self._own()

    def _keep(self, samples: Samples) -> None:
        self.__dict__.update(zip(self._names, (samples.data, samples.unchecked, []), strict=True))

    def _sync_states(self, gather: Callable[..., Any], group: Any) -> None:
        self._keep(sync.combine(self._own(), gather, group))

    def _merge_states(self, states: dict[str, Any]) -> None:
        samples = self._own()
        if "version" in states:
            self._keep(storage.read(states, samples))
            return
        found = {name.split("|")[0]: name for name in states if "|" in name}
        if found.keys() != set(_STATES):
            raise ValueError(
                f"Expected the state of a torch_rankece metric; got the keys {list(states)}. "
                "A state_dict is empty unless persistent(True) was called."
            )
        storage.check_layout(found["data"].split("|")[1], samples)
        data, unchecked, waiting = (states[found[state]] for state in _STATES)
        samples = samples.merge([x.clone() for x in data], unchecked)
        self._keep(samples.add(*_joined(waiting)) if waiting else samples)

    def _load_states(self, state_dict: dict[str, Any], prefix: str) -> None:
        names = [name for name in storage.ENTRIES if prefix + name in state_dict]
        if names:
            entries = {name: state_dict.pop(prefix + name) for name in names}
            self._keep(storage.read(entries, self._packed().emptied()))
            self._note_update()


def _alike(waiting: list[Tensor], preds: Tensor, target: Tensor) -> bool:
    first = waiting[0]
    return (
        first.dtype == preds.dtype and first.ndim == preds.ndim and waiting[1].dtype == target.dtype
    )


def _joined(batches: list[Tensor]) -> tuple[Tensor, Tensor]:
    """One batch from a list in which preds and target alternate."""
    if len(batches) == 2:
        return batches[0], batches[1]
    return torch.cat(batches[::2]), torch.cat(batches[1::2])
