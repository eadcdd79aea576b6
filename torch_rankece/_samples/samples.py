"""Everything seen so far, and how a statistic of each problem becomes one result."""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .checks import check_batch, check_record, empty_record, record
from .exact import ExactStore
from .inputs import Binary, arrange, binary_problems
from .options import Options
from .tables import BinStore, GridStore, check_cells
from .tally import Tally

Store = ExactStore | GridStore | BinStore


def tally_store(options: Options, resolution: int | None) -> ExactStore | GridStore:
    if resolution is None:
        return ExactStore(options.rows)
    check_cells("resolution", resolution, options.rows, least=2)
    return GridStore(options.rows, int(resolution))


def has_float64(device: torch.device) -> bool:
    return device.type != "mps"


@dataclass(frozen=True)
class Samples:
    """A store's data, and the record of the values that have not been checked yet."""

    options: Options
    store: Store
    device: torch.device  # of the results
    data: list[Tensor]
    unchecked: list[Tensor]  # one record, or none
    on_cpu: bool = False

    @classmethod
    def of(cls, options: Options, preds: Any, target: Any, store: Store | None = None) -> "Samples":
        preds, target = arrange(options, preds, target)
        if options.validate_args:
            check_batch(options, preds, target)
        empty = cls(options, store or ExactStore(options.rows), preds.device, [], [])
        return empty.add(preds, target)

    @property
    def home(self) -> torch.device:
        """Where the data is kept and the statistics run."""
        return torch.device("cpu") if self.on_cpu or not has_float64(self.device) else self.device

    def add(self, preds: Tensor, target: Tensor, in_place: bool = False) -> "Samples":
        """Add an arranged batch, which has passed `check_batch` if `validate_args` is set."""
        options, unchecked = self.options, self.unchecked
        if not options.validate_args:
            unchecked = _worst([*unchecked, record(options, preds, target).to(self.home)])
        batch = binary_problems(options, preds, target)
        if options.validate_args and batch.ignored is not None and len(batch.ignored) == 1:
            # The check has waited for the device already, so dropping them costs no more.
            kept = (~batch.ignored[0]).nonzero()[:, 0]
            batch = Binary(batch.z[:, kept], batch.y[:, kept], None)
        if batch.z.device != self.home:
            batch = Binary._make(x if x is None else x.to(self.home) for x in batch)
        return replace(self, data=self.store.add(self.data, batch, in_place), unchecked=unchecked)

    def merge(self, data: list[Tensor], unchecked: list[Tensor]) -> "Samples":
        """Add tensors of the same layout, which the caller gives up."""
        data, unchecked = ([x.to(self.home) for x in part] for part in (data, unchecked))
        merged = self.store.merge(self.data, data)
        return replace(self, data=merged, unchecked=_worst(self.unchecked + unchecked))

    def emptied(self) -> "Samples":
        return replace(self, data=[], unchecked=[])

    def whole(self) -> tuple[Tensor, Tensor]:
        """The data as one new tensor, and the record."""
        extremes = self.unchecked[0].clone() if self.unchecked else empty_record(self.home)
        return self.store.whole(self.data, self.home), extremes

    def checked_data(self) -> list[Tensor]:
        for extremes in self.unchecked:
            check_record(self.options, extremes)
        return self.data or [self.store.whole([], self.home)]

    def tallies(self) -> Iterator[Tally]:
        assert not isinstance(self.store, BinStore), "bins do not determine a tally"
        return self.store.tallies(self.checked_data())

    def evaluate(self, statistic: Callable[[Tally], dict[str, Tensor]]) -> "Results":
        """Apply a statistic to many problems at a time."""
        return self._results([{"n": tally.n, **statistic(tally)} for tally in self.tallies()])

    def evaluate_rows(self, statistic: Callable[[Tally], dict[str, Tensor]]) -> "Results":
        """Apply a statistic to one problem at a time, skipping those of fewer than two samples.

        Seeded statistics go through here, so that a row's draws do not depend on the other rows.
        """
        rows = (tally.row(index) for tally in self.tallies() for index in range(len(tally.n)))
        parts = [{"n": row.n, **(statistic(row) if row.max_n > 1 else {})} for row in rows]
        return self._results(parts)

    def _results(self, parts: list[dict[str, Tensor]]) -> "Results":
        values = {
            name: torch.cat([part.get(name, part["n"] * torch.nan) for part in parts])
            for name in max(parts, key=len)
        }
        return Results(self, values)


def _worst(records: list[Tensor]) -> list[Tensor]:
    return [torch.stack(records).amax(0)] if len(records) > 1 else records


class Results:
    """Named values, one for each problem, and their averages. "n" is among them."""

    def __init__(self, samples: Samples, values: dict[str, Tensor]) -> None:
        self._device = samples.device
        # If every problem was skipped, the statistic's names are unknown.
        self.values = defaultdict(lambda: values["n"] * torch.nan, values)
        self._combine = samples.options.average == "macro" or not samples.options.per_class
        self._enough = values["n"] >= 2
        short = (~self._enough).nonzero()[:, 0].tolist()
        if len(short) == len(self._enough):
            message = f"got {int(values['n'].max())}, so the result is NaN"
        elif short:
            message = f"labels {short} have fewer, so they are NaN and left out of the average"
        if short:
            warnings.warn(f"Calibration needs at least two samples; {message}.", stacklevel=2)

    def mean(self, name: str) -> Tensor:
        values = self.values[name].where(self._enough, torch.nan)
        if self._combine:
            values = values.where(self._enough, 0).sum() / self._enough.sum()
        return self.deliver(values)

    def pvalue(self, name: str, denominator: int | None = None) -> tuple[Tensor, Tensor]:
        """A p-value and its log10 from its natural log; over classes, Bonferroni's combination.

        A p-value known to be a multiple of 1 / denominator is returned as exactly that fraction.
        """
        log_p = self.values[name].where(self._enough, torch.nan)
        if self._combine:
            tests = self._enough.sum().double()
            log_p = (log_p.where(self._enough, torch.inf).min() + tests.log()).clamp(max=0)
        p = log_p.exp()
        if denominator:
            p = (p * denominator).round() / denominator
        return self.deliver(p), self.deliver(log_p / math.log(10))

    @property
    def n(self) -> Tensor:
        return self.deliver(self.values["n"].max() if self._combine else self.values["n"])

    def deliver(self, values: Tensor) -> Tensor:
        return (values if has_float64(self._device) else values.float()).to(self._device)
