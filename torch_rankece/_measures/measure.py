"""The base class of the measures turns a caller's predictions and labels into samples."""

from abc import ABC, abstractmethod
from typing import Any, Generic, TypeVar

from .._inputs.batch.entries import Batch
from .._inputs.batch.units import arrange_with_units
from .._inputs.checks.values import validated
from .._inputs.options.shared import Options
from .._state.samples import Samples, tally_store
from .._state.stores.base import Store, TallyStore

S = TypeVar("S", bound=Store)
Tallied = Samples[TallyStore]


class Measure(ABC, Generic[S]):
    """A measure is a statistic together with its checked options."""

    @abstractmethod
    def store(self, options: Options, resolution: int | None = None) -> S: ...

    @abstractmethod
    def value(self, samples: Samples[S]) -> Any: ...

    def batch(self, options: Options, preds: Any, target: Any, **units: Any) -> Batch:
        """Arrange and check a batch. `units` may hold `cluster`, `sample_weight` and `groups`."""
        return validated(options, arrange_with_units(options, preds, target, **units))

    def samples_of(self, options: Options, batch: Batch) -> Samples[S]:
        return Samples(options, self.store(options), batch.preds.device).add(batch)

    def samples(self, options: Options, preds: Any, target: Any, **units: Any) -> Samples[S]:
        return self.samples_of(options, self.batch(options, preds, target, **units))


class TallyMeasure(Measure[TallyStore]):
    def store(self, options: Options, resolution: int | None = None) -> TallyStore:
        return tally_store(options, resolution)
