"""Compute a statistic for each binary problem, and combine the values into one result."""

import copy
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .._state.samples import Samples
from .._state.stores.base import Store
from .._tally.tally import Tally
from .._warnings import listed, warn
from .measure import Tallied

Statistics = dict[str, Tensor]  # Each has a value for each problem, and "n" is always present.
Statistic = Callable[[Tally], Statistics]
TestOutcome = tuple[Tensor, Tensor, Tensor, Tensor]  # These are `CalibrationTestResult`'s fields.


def tallies(samples: Tallied) -> Iterator[Tally]:
    return samples.store.tallies(samples.checked_data())


def evaluate(samples: Tallied, statistic: Statistic) -> "Results":
    """Apply a statistic to many problems at a time."""
    return collect(samples, [{"n": tally.n, **statistic(tally)} for tally in tallies(samples)])


def evaluate_rows(samples: Tallied, statistic: Statistic, names: tuple[str, ...]) -> "Results":
    """Apply a statistic to one problem at a time. Those of fewer than two samples get NaN.

    Seeded statistics go through here, so that a row's draws do not depend on the other rows.
    """

    def of_row(row: Tally) -> Statistics:
        return statistic(row) if row.max_n > 1 else dict.fromkeys(names, row.n * torch.nan)

    rows = (tally.row(index) for tally in tallies(samples) for index in range(len(tally.n)))
    return collect(samples, [{"n": row.n, **of_row(row)} for row in rows])


def collect(samples: Samples[Store], parts: list[Statistics]) -> "Results":
    """Join the parts into `Results`, and warn of problems that have fewer than two samples."""
    values = concatenate(parts)
    if short := (values["n"] < 2).nonzero()[:, 0].tolist():
        message = f"labels {listed(short)} have fewer, so they are NaN and left out of the average"
        if len(short) == len(values["n"]):
            message = f"got {int(values['n'].max())}, so the result is NaN"
        warn(f"Calibration needs at least two samples; {message}.")
    return Results(samples, values)


def concatenate(parts: list[Statistics]) -> Statistics:
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


class Results:
    """Hold statistics that have the problems in their last dimension, and average over those."""

    def __init__(self, samples: Samples[Store], values: Statistics, combine: bool = False) -> None:
        self.empty, self.values = samples.emptied(), values  # `empty` has the options and devices.
        self.to_result_device: Callable[[Tensor], Tensor] = self.empty.to_result_device
        self._combine = combine or not samples.options.unaveraged
        self._enough = values["n"] >= 2
        self._defined: dict[str, Tensor] = {}  # `explain_nan` notes here which rows have a value.

    def unmoved(self) -> "Results":
        """Return a copy whose results stay on the compute device, as MPS lacks float64."""
        unmoved = copy.copy(self)
        unmoved.to_result_device = lambda result: result
        return unmoved

    def explain_nan(self, names: tuple[str, ...], reason: str) -> "Results":
        """Warn of the problems for which these values are NaN, and leave those out of averages."""
        undefined = self._enough & self.values[names[0]].isnan()
        self._defined |= dict.fromkeys(names, self._enough & ~undefined)
        if rows := undefined.nonzero()[:, 0].tolist():
            which = f" for the classes {listed(rows)}, which no average includes"
            warn(f"{reason}, so that is NaN{which if len(undefined) > 1 else ''}.")
        return self

    def mean(self, name: str) -> Tensor:
        counted = self._defined.get(name, self._enough)
        values = self.values[name].where(counted, torch.nan)
        if self._combine:
            values = values.where(counted, 0).sum(-1) / counted.sum(-1)
        return self.to_result_device(values)

    def pvalue(self, name: str, denominator: int | None = None) -> tuple[Tensor, Tensor]:
        """Return a p-value and its log10 from the natural log, combining classes by Bonferroni.

        A p-value known to be a multiple of 1 / denominator is returned as exactly that fraction.
        """
        counted = self._defined.get(name, self._enough)
        log_p = self.values[name].where(counted, torch.nan)
        if self._combine:
            tests = counted.sum(-1).double()
            log_p = (log_p.where(counted, torch.inf).amin(-1) + tests.log()).clamp(max=0)
        p = log_p.exp()
        if denominator:
            p = (p * denominator).round() / denominator
        return self.to_result_device(p), self.to_result_device(log_p / math.log(10))

    @property
    def n(self) -> Tensor:
        return self.to_result_device(
            self.values["n"].amax(-1) if self._combine else self.values["n"]
        )

    def test(self, denominator: int | None) -> TestOutcome:
        """Return a test's outcome, from the statistics "value" and "log_p"."""
        return self.mean("value"), *self.pvalue("log_p", denominator), self.n
