"""A tally lists the sorted distinct predictions, each with its count and number of positives.

Formulas read it one window at a time. A window is a run of its ties in float64.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._budgets import problems_at_once
from .chunks import chunk_bounds, with_neighbours


class Window:
    """Compute sums for each tie: m ≥ 1 samples with one prediction z, and residuals r = y - z."""

    def __init__(self, value: Tensor, count: Tensor, positives: Tensor) -> None:
        self.value, self.count, self._positives = value.double(), count.double(), positives
        self.integer_count = count

    @cached_property
    def positives(self) -> Tensor:
        self._positives = self._positives.double()  # A padded copy of the integers is freed.
        return self._positives

    @cached_property
    def inverse_count(self) -> Tensor:
        """Return 1 / m, or 1 for padding, all of whose sums are zero."""
        return self.count.clamp(min=1).reciprocal_()

    @cached_property
    def complement(self) -> Tensor:
        return 1 - self.value

    @cached_property
    def variance(self) -> Tensor:
        """Return v = z(1 - z), the variance of one residual under calibration."""
        return self.value * self.complement

    @cached_property
    def tilt(self) -> Tensor:
        """Return 1 - 2z."""
        return torch.rsub(self.value, 1, alpha=2)

    @property
    def skew(self) -> Tensor:
        """Return κ = v(1 - 2z), the third cumulant of one residual under calibration."""
        return self.variance * self.tilt

    @cached_property
    def variance_sum(self) -> Tensor:
        return self.count * self.variance

    @cached_property
    def skew_sum(self) -> Tensor:
        return self.variance_sum * self.tilt

    @cached_property
    def variance_of_mean(self) -> Tensor:
        """Return v / m."""
        return self.variance * self.inverse_count

    @cached_property
    def skew_of_mean(self) -> Tensor:
        """Return κ / m²."""
        return (self.variance_of_mean * self.tilt).mul_(self.inverse_count)

    @cached_property
    def signed_sums(self) -> tuple[Tensor, Tensor]:
        """Return the sum of the positive residuals, and that of the negative ones' magnitudes."""
        return self.positives * self.complement, (self.count - self.positives).mul_(self.value)

    @cached_property
    def residual_sum(self) -> Tensor:
        """Return S = Σ r."""
        above, below = self.signed_sums
        return above - below

    @cached_property
    def residual_mean(self) -> Tensor:
        return self.residual_sum * self.inverse_count

    @cached_property
    def residual_squares(self) -> Tensor:
        """Return Q = Σ r²."""
        above, below = self.signed_sums
        return (above * self.complement).addcmul_(below, self.value)

    @cached_property
    def mean_square(self) -> Tensor:
        return self.residual_squares * self.inverse_count

    @cached_property
    def residual_pairs(self) -> Tensor:
        """Return S² - Q, the sum of r_i r_j over ordered pairs in a tie."""
        return self.residual_sum.square().sub_(self.residual_squares)

    def signed_cubes(self) -> tuple[Tensor, Tensor]:
        """Return Σ |r|³ over the positive residuals, and over the negative ones."""
        above, below = self.signed_sums
        z, complement = self.value, self.complement
        return (above * complement).mul_(complement), (below * z).mul_(z)

    def residual_fourths(self) -> Tensor:
        """Return Σ r⁴."""
        above, below = self.signed_cubes()
        return above.mul_(self.complement).addcmul_(below, self.value)


MAX_EXPANDED = 300_000_000


class RunningSum(ABC):
    """A running sum is a total in which each window's share depends on the windows before it."""

    @abstractmethod
    def __init__(self, tally: "Tally") -> None: ...

    @abstractmethod
    def add(self, window: Window) -> None: ...

    @abstractmethod
    def result(self) -> Tensor: ...


# Terms are a `RunningSum`, or a function that gives a window's share of some sums for each row.
Terms = Callable[[Window], Tensor] | type[RunningSum]


class _Sum(RunningSum):
    def __init__(self, terms: Callable[[Window], Tensor]) -> None:
        self._terms = terms
        self._total: Tensor | None = None

    def add(self, window: Window) -> None:
        self._total = (
            self._terms(window) if self._total is None else self._total + self._terms(window)
        )

    def result(self) -> Tensor:
        assert self._total is not None
        return self._total


@dataclass(frozen=True, eq=False)
class Tally:
    """Hold the ties of several binary problems in tensors of shape (rows, width), a problem a row.

    A row with fewer ties than the width ends in padding of count 0 and value 1.
    """

    value: Tensor
    count: Tensor
    positives: Tensor
    n: Tensor  # the number of samples in each row, in float64
    max_n: int  # a bound on n that is known without asking the device
    precision: torch.dtype  # Bin edges are rounded to this dtype.
    max_repeated: int | None = None  # If known, this bounds a row's number of ties of two or more.
    _totals: dict[Terms, Tensor] = field(default_factory=dict, init=False, repr=False)

    def windows(self, least: int = 0) -> Iterator[Window]:
        """Yield the ties in runs with their neighbours. All but the last are `least` or wider."""
        rows, width = self.value.shape
        for span in chunk_bounds(rows, width, self.value.device, least):
            yield Window(
                *(with_neighbours(x, *span) for x in (self.value, self.count, self.positives))
            )

    def total(self, terms: Terms) -> Tensor:
        """Add up `terms` over all windows. The result is remembered."""
        self.prepare(terms)
        return self._totals[terms]

    def prepare(self, *wanted: Terms, least: int = 0) -> None:
        """Work out several totals in one pass, in which they share each window's sums."""
        missing = (terms for terms in dict.fromkeys(wanted) if terms not in self._totals)
        sums = {x: x(self) if isinstance(x, type) else _Sum(x) for x in missing}
        # To get ready, a running sum may have needed one of the other totals.
        sums = {terms: running for terms, running in sums.items() if terms not in self._totals}
        for window in self.windows(least) if sums else ():
            for running in sums.values():
                running.add(window)
            del window  # One window is freed before the next is made.
        self._totals.update({terms: running.result() for terms, running in sums.items()})

    @property
    def repeated(self) -> "Tally":
        """Return a tally for sums to which single samples add nothing.

        It leaves those samples out if that is known to at least halve the width.
        """
        return self._few_repeated or self

    @cached_property
    def _few_repeated(self) -> "Tally | None":
        width = self.value.shape[1]
        if self.max_repeated is None or 2 * self.max_repeated > width:
            return None
        column = repeated_columns(self.count, max(self.max_repeated, 1))
        beyond, column = column >= width, column.clamp(max=width - 1)
        value, count, positives = (
            x.gather(1, column).masked_fill_(beyond, padding)
            for x, padding in ((self.value, 1), (self.count, 0), (self.positives, 0))
        )
        return replace(self, value=value, count=count, positives=positives, max_repeated=None)

    def as_window(self) -> Window:
        """Return all ties as one window, without the columns of neighbours."""
        return Window(self.value, self.count, self.positives)

    def row(self, index: int) -> "Tally":
        """Return one problem without its padding. This waits for the device."""
        width = max(int(self.count[index].count_nonzero()), 1)
        part = (slice(index, index + 1), slice(width))
        return Tally(
            self.value[part],
            self.count[part],
            self.positives[part],
            self.n[part[0]],
            int(self.n[index]),
            self.precision,
            self.max_repeated,
        )

    def select(self, rows: Tensor | slice) -> "Tally":
        """Return some of the problems, with their padding."""
        parts = {name: getattr(self, name)[rows] for name in ("value", "count", "positives", "n")}
        return replace(self, **parts)

    def relabelled(self, positives: Tensor) -> "Tally":
        """Repeat a single row's predictions, with each row of `positives` as their labels."""
        return replace(
            self,
            value=self.value.expand_as(positives),
            count=self.count.expand_as(positives),
            positives=positives,
            n=self.n.expand(len(positives)),
        )

    def shuffled(self, seed: int) -> tuple[Tensor, Tensor]:
        """Return a single row's samples in a seeded random order, as values and labels."""
        if self.max_n > MAX_EXPANDED:
            raise ValueError(
                f"ties='random' and estimator='linear' shuffle single samples and take at most "
                f"{MAX_EXPANDED:,} of them; got {self.max_n:,}. Use the default instead."
            )
        device = self.value.device
        count, positives = self.count[0].long(), self.positives[0].long()
        # The CPU's generator gives every device the same order.
        generator = torch.Generator().manual_seed(seed)
        rank = torch.randperm(self.max_n, generator=generator, device="cpu").to(device)
        tie = torch.repeat_interleave(count, output_size=self.max_n)[rank]
        return self.value[0, tie], rank >= (count.cumsum(0) - positives)[tie]


def row_batches(rows: int, width: int, device: torch.device) -> Iterator[slice]:
    """Split the problems into as few tallies as bounded memory allows."""
    step = problems_at_once(width, device)
    return (slice(start, start + step) for start in range(0, rows, step))


def most_repeated(count: Tensor) -> int:
    """Return the largest number of ties of two or more in any row. This waits for the device."""
    if count.is_cpu:
        return max(int(np.count_nonzero(row)) for row in count.numpy() > 1)
    return int(_flags(count).sum(1, dtype=count.dtype).max())


def repeated_columns(count: Tensor, most: int) -> Tensor:
    """Return the columns of the ties of two or more as (rows, most), padded with the width."""
    if not count.is_cpu:
        nth = torch.arange(1, most + 1, dtype=count.dtype, device=count.device)
        return torch.searchsorted(_flags(count).cumsum_(1), nth.repeat(len(count), 1))
    rows, width = count.shape
    listed, row_starts = np.flatnonzero(count.numpy() > 1), np.arange(rows + 1) * width
    lengths = np.diff(np.searchsorted(listed, row_starts))
    column = np.full((rows, most), width, dtype=np.int64)
    column[np.arange(most) < lengths[:, None]] = listed - row_starts[:-1].repeat(lengths)
    return torch.from_numpy(column)


def _flags(count: Tensor) -> Tensor:
    """Flag the counts above 1 with integers, which are several times as fast as booleans."""
    return (count - 1).clamp_(0, 1)
