"""The tally: sorted distinct predictions, each with its count and its number of positives."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from .windows import at, piece_size, spans, window

MAX_EXPANDED = 300_000_000


class Groups:
    """A run of a tally's groups in float64, with the sums that the formulas are written in."""

    def __init__(self, value: Tensor, count: Tensor, positives: Tensor) -> None:
        self.value, self.count, self.positives = value.double(), count.double(), positives.double()

    @cached_property
    def inverse_count(self) -> Tensor:
        """1 / m. Finite for padding, all of whose sums are zero."""
        return self.count.clamp(min=1).reciprocal_()

    @cached_property
    def complement(self) -> Tensor:
        return 1 - self.value

    @cached_property
    def variance(self) -> Tensor:
        """v = z(1 - z), the variance of one residual under calibration."""
        return self.value * self.complement

    @cached_property
    def signed_sums(self) -> tuple[Tensor, Tensor]:
        """The sum of the positive residuals, and of the negative ones with the sign dropped."""
        return self.positives * self.complement, (self.count - self.positives).mul_(self.value)

    @cached_property
    def residual_sum(self) -> Tensor:
        """S = Σ r."""
        above, below = self.signed_sums
        return above - below

    @cached_property
    def residual_squares(self) -> Tensor:
        """Q = Σ r²."""
        above, below = self.signed_sums
        return (above * self.complement).addcmul_(below, self.value)

    @cached_property
    def residual_fourths(self) -> Tensor:
        """Σ r⁴."""
        above, below = self.signed_sums
        return above * self.complement**3 + below * self.value**3

    @cached_property
    def residual_mean(self) -> Tensor:
        return self.residual_sum * self.inverse_count

    @cached_property
    def residual_pairs(self) -> Tensor:
        """S² - Q, the sum of r_i r_j over ordered pairs in a group."""
        return self.residual_sum.square().sub_(self.residual_squares)

    @cached_property
    def ties(self) -> "Groups":
        """A window's own groups, for sums to which only those of two or more samples add.

        On a CPU it pays to pick those out. Elsewhere that would wait for the device.
        """
        parts = [at(x) for x in (self.value, self.count, self.positives)]
        if self.count.is_cpu:
            tied = (parts[1] > 1).any(0).nonzero()[:, 0]
            parts = [x.gather(1, tied.expand(len(x), -1)) for x in parts]
        return Groups(*parts)


# Gives a window's share of one or more sums, for each row.
Terms = Callable[[Groups], Tensor]


@dataclass(frozen=True, eq=False)
class Tally:
    """Tensors of shape (rows, width), one binary problem a row.

    A row with fewer groups than the width ends in padding of count 0 and value 1.
    """

    value: Tensor
    count: Tensor
    positives: Tensor
    n: Tensor  # samples in each row, float64
    max_n: int  # at least the largest n, known without asking the device
    precision: torch.dtype  # to which bin edges are rounded
    _totals: dict[Terms, Tensor] = field(default_factory=dict, init=False, repr=False)

    def windows(self, least: int = 0) -> Iterator[Groups]:
        """The groups in runs that overlap by their neighbours, at least `least` wide."""
        rows, width = self.value.shape
        for span in spans(rows, width, self.value.device, least):
            yield Groups(*(window(x, *span) for x in (self.value, self.count, self.positives)))

    def total(self, terms: Terms) -> Tensor:
        """Add up `terms` over all windows. The result is remembered."""
        self.prepare(terms)
        return self._totals[terms]

    def prepare(self, *wanted: Terms, least: int = 0) -> None:
        """Work out several totals in one pass, in which they share each window's sums."""
        missing = [terms for terms in wanted if terms not in self._totals]
        for groups in self.windows(least) if missing else ():
            for terms in missing:
                self._totals[terms] = terms(groups) + self._totals.get(terms, 0)

    def groups(self) -> Groups:
        """All groups at once, without a window's neighbours."""
        return Groups(self.value, self.count, self.positives)

    def row(self, index: int) -> "Tally":
        """One problem, without padding. Waits for the device."""
        width = max(int(self.count[index].count_nonzero()), 1)
        part = (slice(index, index + 1), slice(width))
        return Tally(
            self.value[part],
            self.count[part],
            self.positives[part],
            self.n[part[0]],
            int(self.n[index]),
            self.precision,
        )

    def select(self, rows: Tensor | slice) -> "Tally":
        """Some of the problems, with their padding."""
        parts = {name: getattr(self, name)[rows] for name in ("value", "count", "positives", "n")}
        return replace(self, **parts)

    def relabelled(self, positives: Tensor) -> "Tally":
        """A single row's predictions with each row of `positives` as their labels."""
        return replace(
            self,
            value=self.value.expand_as(positives),
            count=self.count.expand_as(positives),
            positives=positives,
            n=self.n.expand(len(positives)),
        )

    def shuffled(self, seed: int) -> tuple[Tensor, Tensor]:
        """A single row's samples in a seeded random order, as values and labels."""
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
        group = torch.repeat_interleave(count, output_size=self.max_n)[rank]
        return self.value[0, group], rank >= (count.cumsum(0) - positives)[group]


def row_batches(rows: int, width: int, device: torch.device) -> Iterator[slice]:
    """Split the problems into as few tallies as bounded memory allows."""
    # A tally holds at most 64 pieces, and its windows are at least 256 columns wide.
    size, width = piece_size(device), max(width, 1)
    step = max(min(64 * size // width, size // min(width, 256)), 1)
    return (slice(start, start + step) for start in range(0, rows, step))
