"""The adaptive test approximates its p-value, and simulates it where few labels are in doubt."""

import math
from collections.abc import Iterator
from itertools import starmap
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._budgets import rows_at_once
from .._inputs.conversion import tensor_without_wait
from .._state.chunks import at, dot
from .._state.tally import Tally, Window
from .components import (
    Components,
    approximate,
    block_sizes,
    components,
    harmless_range,
    temperature_score,
)
from .null import seeded_generator

# Generate a Poisson process of rate 1 for each draw of the adaptive test's simulation.
#
# The times come from the CPU's generator, so that every device gives the same p-value. Each row of
# a tally gets the times that it would get if it were tested alone.


class Arrivals(NamedTuple):
    """List the events of a round's Poisson processes, sorted by draw and then by time."""

    time: Tensor
    draw: Tensor  # Draws are numbered from the start of the round.


class PoissonTimes:
    """Hand out the draws in rounds, which start small because most rows can stop early."""

    def __init__(self, draws: int, seed: int) -> None:
        self._draws, self._seed = draws, seed
        self.start = self.stop = 0  # The current round has the draws in range(start, stop).
        # Each number of events per draw has a generator, a count of draws, and their latest times.
        self._streams: dict[int, tuple[torch.Generator, int, Tensor]] = {}

    def advance(self, cheap: int = 0) -> bool:
        """Begin the next round if any draws are left, and return whether there were.

        Rounds are joined up to a total of `cheap` draws, which cost hardly more than one draw.
        """
        ends = [end for end in (min(96, self._draws), *self._ends()) if end > self.stop]
        if ends:
            limit = max(ends[0], self.stop + cheap)
            self.start, self.stop = self.stop, max(end for end in ends if end <= limit)
        return bool(ends)

    def until(self, horizon: float) -> Arrivals:
        """Return the current round's events that come before the time `horizon`."""
        # The chance that a draw has more events than this before the horizon is below 1e-15.
        width = math.ceil(horizon + 8 * math.sqrt(horizon) + 16)
        if width not in self._streams:
            none = torch.empty(0, width, dtype=torch.float64, device="cpu")
            self._streams[width] = seeded_generator(self._seed, none.device), 0, none
        rng, made, time = self._streams[width]
        for end in self._ends():
            if made < min(self.stop, end):
                gaps = time.new_empty(end - made, width).exponential_(generator=rng)
                made, time = end, torch.cat([time, gaps.cumsum(1)])
        time = time[self.start - made :]
        self._streams[width] = rng, made, time
        times = time[: self.stop - self.start].numpy()  # NumPy's masks are faster than torch's.
        places = np.flatnonzero(times < horizon)
        return Arrivals(torch.from_numpy(times.take(places)), torch.from_numpy(places // width))

    def _ends(self) -> Iterator[int]:
        """Yield the draw count after each call to the generator. Its numbers depend on these."""
        done = 0
        while done < self._draws:
            done = min(done + min(max(done, 768), 8192), self._draws)
            yield done


# Draw the adaptive test's statistics under calibration, when few labels are in doubt.
#
# An unlikely label is one on the less likely side of its prediction. If Σ z(1 - z) is small, a draw
# has few. Its statistics are those of the data set without any, plus a term for each unlikely label
# and each pair of them. So the cost of a draw grows with its number of unlikely labels, not with n.


def unlikely_label_counts(window: Window) -> Tensor:
    """Return the observed and the expected number of unlikely labels in each row."""
    z, count, positives = at(window.value), at(window.count), at(window.positives)
    observed = torch.where(z > 0.5, count - positives, positives).sum(1)
    return torch.stack([observed, dot(count, torch.minimum(z, at(window.complement)))])


def log_chernoff_bound(tally: Tally) -> Tensor:
    """Return a log p-value, valid at any n, from Chernoff's two-sided bound on unlikely labels."""
    observed, expected = tally.total(unlikely_label_counts).unbind()
    ratio = observed / expected.clamp(min=1e-280)
    return (math.log(2) + observed - expected - torch.xlogy(observed, ratio)).clamp(max=0)


class _Scale(NamedTuple):
    """Hold the tables from which a draw's statistic at one block size is updated."""

    parent: Tensor | None  # for each block of the next finer scale, its flat index in this one
    inverse: Tensor  # 1 / m for each block of m samples, row after row
    slope: Tensor  # The statistic's derivative by a residual r is its block's slope less 2r / m.


class NullSampler:
    """Simulate the adaptive test's statistics for labels redrawn from a tally's predictions."""

    def __init__(self, tally: Tally) -> None:
        self._z, size = tally.value, tally.count.double()
        z = self._z.double()
        self._hazard = pad((_hazard(z) * size).cumsum(1), (1, 0))
        self._horizons: list[float] = self._hazard[:, -1].tolist()

        r = _residual(z)
        total, squares = r * size, r**2 * size
        start, parent = [total.sum(1), dot(total, temperature_score(z))], None
        del z, r
        self._scales = []
        for block_size in block_sizes(tally.max_n):
            if block_size > 1:
                stretch = ((size.cumsum(1) - size) / block_size).floor()
                parent = pad((stretch.diff() > 0).cumsum(1), (1, 0))
                zeros = size.new_zeros(len(size), min(size.shape[1], tally.max_n // block_size + 1))
                size, total, squares = (
                    zeros.scatter_add(1, parent, x) for x in (size, total, squares)
                )
                parent += size.shape[1] * torch.arange(len(size), device=size.device)[:, None]
            inverse = 1 / size.clamp(min=1)
            mean = pad(total * inverse, (1, 1))
            start.append(dot(total**2 - squares, inverse) + dot(mean[:, 1:], mean[:, :-1]))
            slope = (2 * total + mean[:, :-2] + mean[:, 2:]) * inverse
            flat = parent if parent is None else parent.flatten()
            self._scales.append(_Scale(flat, inverse.flatten(), slope.flatten()))
        self._start = torch.stack(start, dim=1)

    def draw(self, rows: list[int], poisson: PoissonTimes) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield batches of `rows`, each with this round's statistics: (rows, draws, components)."""
        draws = poisson.stop - poisson.start
        # A row's horizon is the mean number of Poisson events in one of its draws.
        arrivals = 1 + math.ceil(max(self._horizons[row] for row in rows))
        step = rows_at_once(draws * arrivals, self._z.device, 0)
        for some in (rows[first : first + step] for first in range(0, len(rows), step)):
            index = tensor_without_wait(some, torch.int64, self._z.device)
            found = [poisson.until(self._horizons[row]) for row in some]
            yield index, self._start[index, None] + self._changes(some, found, draws)

    def _changes(self, rows: list[int], found: list[Arrivals], draws: int) -> Tensor:
        """Return what unlikely labels add to each draw's statistics, for all `rows` in one pass."""

        def joined(parts: list[Tensor]) -> Tensor:
            return torch.cat(parts).to(self._z.device, non_blocking=True)

        time = joined([x.time for x in found])
        draw = joined([x.draw + i * draws for i, x in enumerate(found)])
        # A sample whose unlikely label has probability q owns a stretch of time -log(1 - q) long.
        # A Poisson process of rate 1 hits it with probability q, independently of all the others.
        lines = zip(rows, time.split([len(x.time) for x in found]), strict=True)
        width = self._z.shape[1]
        block = torch.cat(
            [torch.searchsorted(self._hazard[i], x, right=True) + (i * width - 1) for i, x in lines]
        )
        z = self._z.take(block).double()
        sample = ((time - self._hazard[:, :-1].take(block)) / _hazard(z)).floor()
        apart = draw * (self._z.numel() + 1)  # Blocks of different draws are then never neighbours.
        is_first_hit = (_gaps(block + apart) != 0) | (_gaps(sample) != 0)

        step = (1 - 2 * (z > 0.5).double()) * is_first_hit  # A flipped label adds ±1 to its r.
        squares = step * (step + 2 * _residual(z))  # the change of its r²
        changes = [step, step * temperature_score(z)]
        for parent, inverse, slope in self._scales:
            block = block if parent is None else parent.index_select(0, block)
            gap, share = _gaps(block + apart), inverse.index_select(0, block)
            run = gap.bool().cumsum(0) - 1  # The labels of one draw and block form a run.
            mean = torch.zeros_like(step).scatter_add_(0, run, step).index_select(0, run) * share
            inside = step * (slope.index_select(0, block) + mean) - squares * share
            changes.append(inside.addcmul_(mean * (gap == 1), mean.roll(1)))
        sums = time.new_zeros(len(changes), len(rows) * draws)
        sums.scatter_add_(1, draw.expand(len(changes), -1), torch.stack(changes))
        return sums.T.reshape(len(rows), draws, -1)


def _gaps(x: Tensor) -> Tensor:
    """Return each element less the one before it, and 2 for the first."""
    return x.diff(prepend=x[:1] - 2)


def _residual(z: Tensor) -> Tensor:
    """Return the residual that each prediction has with its more likely label."""
    return (z > 0.5).double() - z


def _hazard(z: Tensor) -> Tensor:
    return -torch.log1p(-torch.minimum(z, 1 - z))


# Below this Σ z(1 - z), unlikely labels are too few for a smooth law to approximate the tails.
_SIMULATE_BELOW_VARIANCE = 10.0
_SIMULATE_BELOW_PVALUE = 0.5  # A larger p-value decides nothing, so it need not be exact.
# Besag and Clifford's sequential rule stops once this many draws are as extreme as the sample.
_ENOUGH_HITS = 100
_DRAWS_A_LAUNCH = 2**14  # On an accelerator, a smaller round saves less than a launch costs.


class AdaptiveTest:
    """Compute a log p-value for each row, when called with each tally of one evaluation in turn.

    Bonferroni's combination needs only the smallest p-value of a family, and the summary only those
    below some `cutoff`. A row's simulation stops as soon as its p-value can be neither, and the row
    gets p = 1. Counting through all the tallies, row i belongs to family i mod `families`.
    """

    def __init__(
        self, cutoff: float = 1, families: int = 1, draws: int | None = None, seed: int = 0
    ) -> None:
        self._log_cutoff = math.log(cutoff) if cutoff else -math.inf
        self._draws, self._seed = int(draws or 9999), seed
        self._smallest, self._rows_before = [0.0] * families, 0

    def __call__(self, tally: Tally) -> Tensor:
        parts = components(tally)
        approximation = approximate(parts).where(tally.n >= 2, 0)
        needs_simulation = parts.variance[:, 0] < _SIMULATE_BELOW_VARIANCE
        needs_simulation &= approximation < math.log(_SIMULATE_BELOW_PVALUE)
        approximate_p, flags = torch.stack([approximation, needs_simulation]).tolist()
        log_p = [0.0 if flag else x for x, flag in zip(approximate_p, flags, strict=True)]
        first, self._rows_before = self._rows_before, self._rows_before + len(log_p)
        family = [(first + row) % len(self._smallest) for row in range(len(log_p))]
        for row, found in enumerate(log_p):
            self._note(family[row], found)
        if not any(flags):
            return approximation

        # A row gets its floor if no draw is as extreme: 1 / (draws + 1), or a lower Chernoff bound.
        floors = log_chernoff_bound(tally).clamp(max=-math.log(self._draws + 1)).tolist()

        def still_needed(rows: list[int]) -> list[int]:
            return [row for row in rows if floors[row] < self._needed_below(family[row])]

        queue = still_needed([row for row, flag in enumerate(flags) if flag])
        queue.sort(key=lambda row: (floors[row], approximate_p[row]))
        size = at_once = rows_at_once(tally.value.shape[1], tally.n.device, tally.value.numel())
        if self._log_cutoff < 0:  # Each family's likely minimum goes first, to cut the rest short.
            leaders = {family[row]: row for row in reversed(queue)}
            queue.sort(key=lambda row: leaders[family[row]] != row)
            size = min(len(leaders), at_once)
        while queue := still_needed(queue):
            rows, queue, size = queue[:size], queue[size:], at_once
            index = tensor_without_wait(rows, torch.int64, tally.n.device)
            own = Components._make(x[index] for x in parts)
            limits = [self._needed_below(family[row]) for row in rows]
            for row, found in zip(
                rows, self._simulate(tally.select(index), own, limits), strict=True
            ):
                log_p[row] = max(floors[row], found)
                self._note(family[row], log_p[row])
        return tensor_without_wait(log_p, torch.float64, tally.n.device)

    def _note(self, family: int, log_p: float) -> None:
        self._smallest[family] = min(self._smallest[family], log_p)

    def _needed_below(self, family: int) -> float:
        return max(self._smallest[family], self._log_cutoff)

    def _simulate(self, tally: Tally, parts: Components, limits: list[float]) -> list[float]:
        """Return each row's simulated log p-value, or -inf if no draw is as extreme as the sample.

        A row that can no longer end below its entry of `limits` may stop early and get 0.
        """
        sampler, poisson = NullSampler(tally), PoissonTimes(self._draws, self._seed)
        threshold = approximate(parts) * (1 - 1e-6)  # An equal statistic may round differently.

        low, high = harmless_range(parts, threshold) if threshold.is_cpu else (None, None)

        def as_extreme(rows: Tensor, statistics: Tensor) -> Tensor:
            if low is None or high is None:  # Selecting draws would wait for an accelerator.
                drawn = Components(statistics, *(x[rows, None] for x in parts[1:]))
                return approximate(drawn) <= threshold[rows, None]
            extreme = ((statistics <= low[rows, None]) | (statistics >= high[rows, None])).any(2)
            place, draw = extreme.nonzero().T
            drawn = Components(statistics[place, draw], *(x[rows[place]] for x in parts[1:]))
            extreme[place, draw] = approximate(drawn) <= threshold[rows[place]]
            return extreme

        log_p, hits = [-math.inf] * len(threshold), dict.fromkeys(range(len(threshold)), 0)
        cheap = 0 if threshold.is_cpu else _DRAWS_A_LAUNCH
        while (rows := list(hits)) and poisson.advance(cheap // len(rows)):
            draws = starmap(as_extreme, sampler.draw(rows, poisson))
            for row, extreme in zip(rows, torch.cat(list(draws)).cpu().numpy(), strict=True):
                where, earlier = np.flatnonzero(extreme), hits.pop(row)
                if (total := earlier + len(where)) >= _ENOUGH_HITS:
                    log_p[row] = math.log(
                        _ENOUGH_HITS / (poisson.start + where[_ENOUGH_HITS - earlier - 1] + 1)
                    )
                    continue
                log_p[row] = math.log((total + 1) / (self._draws + 1)) if total else -math.inf
                if log_p[row] < limits[row]:
                    hits[row] = total
                else:
                    log_p[row] = 0.0
        return log_p
