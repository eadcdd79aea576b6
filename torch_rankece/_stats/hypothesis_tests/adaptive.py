"""The adaptive test approximates its p-value, and simulates it where few labels are in doubt."""

import math
from itertools import starmap

import numpy as np
import torch
from torch import Tensor

from ..._budgets import rows_at_once
from ..._inputs.batch.conversion import tensor_without_wait
from ..._tally.tally import Tally
from .components import Components, approximate, components, harmless_range
from .poisson_times import PoissonTimes
from .unlikely_labels import NullSampler, log_chernoff_bound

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
