"""The base class of the metrics holds their state, and syncs, saves and merges it."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities.exceptions import TorchMetricsUserError
from typing_extensions import Unpack

from .._distributed.ranks import Gather, combine
from .._inputs.batch import Batch
from .._inputs.options import UNIT_NAMES, Options, StateOptions, check_keywords
from .._inputs.shapes import arrange
from .._inputs.values import validated
from .._state.samples import (
    ENTRIES,
    Samples,
    check_layout,
    enqueued,
    fits_queue,
    read_state,
    state_layout,
    write_state,
)
from .._stats.measure import Measure
from .workarounds import (
    ListStateMetric,
    MarkedList,
    check_wrapper,
    in_distributed_checkpoint,
    uncompiled,
)

T = TypeVar("T")
M = TypeVar("M", bound=Measure[Any])


class _StateNames(NamedTuple):
    """The names under which torchmetrics holds the like-named fields of `Samples`."""

    data: str
    unchecked: str
    waiting: str


class MetricOptions(StateOptions, total=False):
    """A metric takes this package's options and those of `torchmetrics.Metric`."""

    compute_on_cpu: bool
    compute_with_cache: bool
    dist_sync_fn: Gather | None
    dist_sync_on_step: bool
    distributed_available_fn: Callable[[], bool] | None
    process_group: Any
    sync_on_compute: bool


class CalibrationMetric(ListStateMetric, Generic[M]):
    """Accumulate predictions and labels, for the measure that a subclass chooses."""

    is_differentiable = False
    higher_is_better: bool | None = False
    full_state_update = False
    if TYPE_CHECKING:  # TorchScript would try to compile the class of an annotated attribute
        _measure: M  # A subclass sets it before it calls `__init__`.

    def __init__(self, **options: Unpack[MetricOptions]) -> None:
        self._options = own = Options.of(type(self).__name__, options, MetricOptions)
        theirs = options.items()
        super().__init__(**{k: v for k, v in theirs if k not in StateOptions.__annotations__})
        self._store = self._measure.store(own, options.get("resolution"))
        # MetricCollection shares states that have equal names, so a name holds every setting that
        # affects `update`.
        settings = f"{own.from_logits} {own.ignore_index} {own.validate_args} {self.compute_on_cpu}"
        if own.class_dim == -1 or own.next_token:  # Older checkpoints' names lack these two.
            settings += f" {own.class_dim} {own.next_token}"
        settings = f"{state_layout(own, self._store)}|{settings}"
        self._names = _StateNames._make(f"{state}|{settings}" for state in _StateNames._fields)
        for name in self._names:
            self.add_state(name, default=[], dist_reduce_fx="cat")

    def update(self, preds: Tensor, target: Tensor) -> None:
        """Add a batch. If it is refused, the state stays as it was."""
        self._check_unsynced()
        batch = validated(self._options, arrange(self._options, preds, target))
        queue = self.__dict__[self._names.waiting]
        if (
            len(batch.shape) == 1
            and fits_queue(queue, batch)
            and (longer := enqueued(queue, batch))
        ):
            # A flat batch that fits the queue is the usual case, so it gets this short cut.
            self.__dict__[self._names.waiting] = longer
        else:
            self._set_samples(self._local_samples().receive(batch))

    @torch.jit.unused
    @uncompiled
    def forward(self, preds: Tensor, target: Tensor, *more: Any, **named: Any) -> Any:
        """Add a batch and return its own value. The cost does not grow with the state."""
        self._check_arguments((preds, target, *more), named)
        units = self._update_signature.bind(preds, target, *more, **named).arguments
        with self._warned.active():
            batch = self._batch(**units)
            history = self._local_samples().packed(batch.preds.device)
            own = synced = history.emptied().add(batch)
            self._padding.note_update()
            if self.dist_sync_on_step and self.distributed_available_fn():
                synced = self._combined(own, self.dist_sync_fn)
            value = self._measure.value(synced)
        check_wrapper(self, value)
        self._forward_cache = value
        self._set_samples(history.merge(own.data, own.unchecked).with_rows_of(own.entries_per_row))
        self._note_update()
        return self._forward_cache

    def compute(self) -> Any:
        """Return the value over all batches and ranks. Every rank must call it."""
        return self._measure.value(self._synced_samples())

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
        if isinstance(incoming_state, CalibrationMetric):
            entries = incoming_state._local_samples().entries_per_row
            self._set_samples(self._local_samples().with_rows_of(entries))

    @property
    def metric_state(self) -> dict[str, Any]:
        """Pack any waiting batches, and return the states by name."""
        self._packed_samples()
        return {name: list(getattr(self, name)) for name in self._names}

    def state_dict(  # type: ignore[override]
        self, destination: dict[str, Any] | None = None, prefix: str = "", keep_vars: bool = False
    ) -> dict[str, Any]:
        """Return this rank's state, which is left out unless `persistent(True)` was called."""
        result = {} if destination is None else destination
        if self._persistent[self._names.data]:
            entries: dict[str, Any] = write_state(self._packed_samples())
            if in_distributed_checkpoint():
                # Such a checkpoint loads a tensor in place, at a fixed size, but replaces a tuple.
                entries["data"] = (entries["data"],)
            result.update({prefix + name: entry for name, entry in entries.items()})
        return torch.nn.Module.state_dict(
            self, destination=result, prefix=prefix, keep_vars=keep_vars
        )

    def _check_arguments(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        known = self._update_signature.parameters
        surplus = UNIT_NAMES[: max(len(args) - len(known), 0)]  # Name them as RobustReport does.
        check_keywords(f"{type(self).__name__}.update", [*kwargs, *surplus], known)

    def _check_unsynced(self) -> None:
        if self._is_synced:
            raise TorchMetricsUserError("A synced metric takes no batch. Call unsync() first.")

    def _batch(self, preds: Any, target: Any, **units: Any) -> Batch:
        self._check_unsynced()
        return self._measure.batch(self._options, preds, target, **units)

    def _add(self, preds: Any, target: Any, **units: Any) -> None:
        self._set_samples(self._local_samples().receive(self._batch(preds, target, **units)))

    def _on_samples(self, function: Callable[..., T], *arguments: Any) -> T:
        """Apply `function` to the synced samples, with the same warnings as in `compute`."""
        with self._warned.active():
            return function(self._synced_samples(), *arguments)

    def _local_samples(self) -> Samples[Any]:
        """Return this rank's samples, without packing the waiting batches."""
        data, unchecked, waiting = map(self.__dict__.__getitem__, self._names)
        # In a MetricCollection, another metric may have received the batches and their device.
        held = waiting or data
        device = held[0].device if held and not held[0].is_cpu else self._device
        options, store, entries = self._options, self._store, getattr(unchecked, "mark", 1)
        return Samples(
            options, store, device, self.compute_on_cpu, data, unchecked, waiting, entries
        )

    def _packed_samples(self) -> Samples[Any]:
        """Pack any waiting batches, and return this rank's samples."""
        self._set_samples(samples := self._local_samples().packed())
        return samples

    def _synced_samples(self) -> Samples[Any]:
        if self._is_synced or not self.sync_on_compute:
            return self._packed_samples()
        with self.sync_context(dist_sync_fn=self.dist_sync_fn):
            return self._packed_samples()

    def _set_samples(self, samples: Samples[Any]) -> None:
        attributes, (data, unchecked, waiting) = self.__dict__, self._names
        attributes[data], attributes[unchecked] = samples.data, samples.unchecked
        if samples.entries_per_row > 1:
            attributes[unchecked] = MarkedList.of(samples.unchecked, samples.entries_per_row)
        attributes[waiting], attributes["_device"] = samples.waiting, samples.device

    def _combined(self, own: Samples[Any], gather: Any, group: Any = None) -> Samples[Any]:
        return combine(own, gather, group or self.process_group, self._padding.saw_padding)

    def _sync_dist(self, dist_sync_fn: Any = None, process_group: Any = None) -> None:
        # torchmetrics has an empty rank send float32, and cannot reconcile dtypes.
        self._set_samples(self._combined(self._packed_samples(), dist_sync_fn, process_group))

    def _reduce_states(self, incoming_state: dict[str, Any]) -> None:
        # torchmetrics aliases the other metric's tensors and keeps a stale result.
        self._set_samples(self._merged(incoming_state))
        self._note_update()

    def _merged(self, states: dict[str, Any]) -> Samples[Any]:
        samples = self._packed_samples()
        if "version" in states:
            return read_state(_unwrapped(states), samples)
        found = {name.split("|")[0]: name for name in states if "|" in name}
        if found.keys() != set(_StateNames._fields):
            raise ValueError(
                f"Expected the state of a torch_rankece metric; got the keys {list(states)}. "
                "A state_dict is empty unless persistent(True) was called."
            )
        check_layout(found["data"].split("|")[1], samples)
        data, unchecked, waiting = (states[found[state]] for state in _StateNames._fields)
        samples = samples.merge([x.clone() for x in data], unchecked)
        return samples._replace(waiting=waiting).packed()

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        # torchmetrics aliases the checkpoint and keeps a stale result.
        names = [name for name in ENTRIES if prefix + name in state_dict]
        if names:
            entries = {name: state_dict.pop(prefix + name) for name in names}
            empty = self._local_samples().emptied()._replace(entries_per_row=1)
            self._set_samples(read_state(_unwrapped(entries), empty))
            self._warned.reset()
            self._note_update()
        self._computed = None
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def _unwrapped(entries: dict[str, Any]) -> dict[str, Any]:
    """Remove the tuple that `state_dict` puts around the data of a distributed checkpoint."""
    data = entries.get("data")
    return entries | {"data": data[0]} if isinstance(data, tuple) and len(data) == 1 else entries
