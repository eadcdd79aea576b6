"""A measure checks a statistic's options, picks its store, and turns samples into results."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from .._inputs.batch import Batch
from .._inputs.options import Options
from .._inputs.shapes import arrange_with_units
from .._inputs.values import validated
from .._state.samples import Samples, tally_store
from .._state.store import Store, TallyStore
from .._state.tally import Tally
from .._warnings import listed, warn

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


Statistics = dict[str, Tensor]  # Each has a value for each problem, and "n" is always present.
Statistic = Callable[[Tally], Statistics]
TestOutcome = tuple[Tensor, Tensor, Tensor, Tensor]  # the fields of `CalibrationTestResult`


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


class Interval(NamedTuple):
    """A confidence interval, as a named tuple that unpacks as `low, high`.

    Attributes:
        low: The lower end; with `average=None`, one for each class or label.
        high: The upper end, of the same shape.

    Example:
        >>> from torch_rankece.functional import rank_ece_interval
        >>> interval = rank_ece_interval([0.9] * 1000, [1, 0] * 500)
        >>> print(f"{interval.low:.3f} to {interval.high:.3f}")
        0.136 to 0.185
    """

    low: Tensor
    high: Tensor


class CalibrationTestResult(NamedTuple):
    """The outcome of `calibration_test` or `skce_test`, as a named tuple.

    Attributes:
        statistic: The estimate of rankECE, or of SKCE for the kernel tests, or a classical test's
            own statistic.
        pvalue: The p-value; over classes, Bonferroni's combination.
        log10_pvalue: The base-10 logarithm of the p-value, which stays finite where `pvalue` merely
            underflows to 0. It is -inf where the p-value is exactly 0, as the "asymptotic" and
            classical tests can find when predictions of exactly 0 or 1 are wrong.
        n: The number of samples.

    Example:
        >>> from torch_rankece.functional import calibration_test
        >>> result = calibration_test([0.9] * 40, [1, 0] * 20)
        >>> bool(result.pvalue < 0.001), int(result.n)
        (True, 40)
    """

    statistic: Tensor
    pvalue: Tensor
    log10_pvalue: Tensor
    n: Tensor
