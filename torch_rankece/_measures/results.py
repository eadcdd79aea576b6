"""How a statistic of each binary problem becomes one result."""

import math
from collections import defaultdict
from collections.abc import Callable

import torch
from torch import Tensor

from .._state.samples import Samples
from .._tally.tally import Tally
from .._warnings import warn

Statistic = Callable[[Tally], dict[str, Tensor]]
TestOutcome = tuple[Tensor, Tensor, Tensor, Tensor]  # the fields of `CalibrationTestResult`


def evaluate(samples: Samples, statistic: Statistic) -> "Results":
    """Apply a statistic to many problems at a time."""
    return collect(samples, [{"n": tally.n, **statistic(tally)} for tally in samples.tallies()])


def evaluate_rows(samples: Samples, statistic: Statistic) -> "Results":
    """Apply a statistic to one problem at a time, skipping those of fewer than two samples.

    Seeded statistics go through here, so that a row's draws do not depend on the other rows.
    """
    rows = (tally.row(index) for tally in samples.tallies() for index in range(len(tally.n)))
    parts = [{"n": row.n, **(statistic(row) if row.max_n > 1 else {})} for row in rows]
    return collect(samples, parts)


def collect(samples: Samples, parts: list[dict[str, Tensor]]) -> "Results":
    return Results(samples, concatenate(parts))


def concatenate(parts: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    """A value that a part lacks is NaN."""
    return {
        name: torch.cat([part[name] if name in part else part["n"] * torch.nan for part in parts])
        for name in max(parts, key=len)
    }


class Results:
    """Named values, with the problems in their last dimension, and their averages over those.

    "n" is among them. With `quiet`, the caller speaks of the problems that have too few samples.
    """

    def __init__(
        self,
        samples: Samples,
        values: dict[str, Tensor],
        quiet: bool = False,
        combine: bool = False,
    ) -> None:
        self.to_result_device = samples.to_result_device
        # If every problem was skipped, the statistic's names are unknown.
        self.values = defaultdict(lambda: values["n"] * torch.nan, values)
        self._combine = combine or not samples.options.unaveraged
        self._enough = values["n"] >= 2
        self._defined: dict[str, Tensor] = {}  # the rows that count, where those are fewer still
        if not quiet and (short := (~self._enough).nonzero()[:, 0].tolist()):
            message = f"labels {short} have fewer, so they are NaN and left out of the average"
            if len(short) == len(self._enough):
                message = f"got {int(values['n'].max())}, so the result is NaN"
            warn(f"Calibration needs at least two samples; {message}.")

    def explain_nan(self, names: tuple[str, ...], reason: str) -> "Results":
        """Warn of the problems for which these values are NaN, and leave those out of averages."""
        undefined = self._enough & self.values[names[0]].isnan()
        self._defined |= dict.fromkeys(names, self._enough & ~undefined)
        if rows := undefined.nonzero()[:, 0].tolist():
            which = f" for the classes {rows!s:.200}, which no average includes" * (
                len(undefined) > 1
            )
            warn(f"{reason}, so that is NaN{which}.")
        return self

    def mean(self, name: str) -> Tensor:
        counted = self._defined.get(name, self._enough)
        values = self.values[name].where(counted, torch.nan)
        if self._combine:
            values = values.where(counted, 0).sum(-1) / counted.sum(-1)
        return self.to_result_device(values)

    def pvalue(self, name: str, denominator: int | None = None) -> tuple[Tensor, Tensor]:
        """A p-value and its log10 from its natural log; over classes, Bonferroni's combination.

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
        """From "value" and "log_p"."""
        return self.mean("value"), *self.pvalue("log_p", denominator), self.n
