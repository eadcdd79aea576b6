"""The adaptive test: an approximation, checked by simulation where it cannot be trusted."""

import math

import torch
from torch import Tensor

from .._samples.tally import Tally
from . import resampling
from .components import Components, approximate, components
from .surprises import Sampler, log_surprise_bound

SIMULATE_BELOW_VARIANCE = 10.0  # Σ v
SIMULATE_BELOW_PVALUE = 0.2  # larger p-values decide nothing
# Besag and Clifford's sequential rule: stop at this many draws as extreme as the sample.
_ENOUGH = 100


class AdaptiveTest:
    """Gives the log p-values of the successive tallies of one evaluation.

    Simulation only ever raises a p-value, or replaces it by a proved bound. So if
    `only_smallest` is set, as for Bonferroni's combination, rows that cannot be the smallest are
    left at a lower bound that is not the smallest either.
    """

    def __init__(
        self, only_smallest: bool = False, draws: int | None = None, seed: int = 0
    ) -> None:
        self._only_smallest, self._draws, self._seed = only_smallest, int(draws or 9999), seed
        self._smallest = 0.0

    def __call__(self, tally: Tally) -> Tensor:
        parts = components(tally)
        approximation = approximate(parts)
        usable = tally.n >= 2
        doubtful = usable & (parts.variance[:, 0] < SIMULATE_BELOW_VARIANCE)
        doubtful &= approximation < math.log(SIMULATE_BELOW_PVALUE)
        self._smallest = min(
            self._smallest, float(approximation.where(usable & ~doubtful, 0).min())
        )
        if not doubtful.any():
            return approximation

        # What a row gets if no draw is as extreme; the bound can go below 1 / (draws + 1).
        floor = log_surprise_bound(tally).clamp(max=-math.log(self._draws + 1))
        log_p = torch.where(doubtful, torch.maximum(approximation, floor), approximation)
        rows = doubtful.nonzero()[:, 0]
        for lowest, row in sorted(zip(log_p[rows].tolist(), rows.tolist(), strict=True)):
            if self._only_smallest and lowest >= self._smallest:
                break
            lowest = max(lowest, self._simulate(tally.row(row), parts, row))
            log_p[row], self._smallest = lowest, min(self._smallest, lowest)
        return log_p

    def _simulate(self, row: Tally, parts: Components, index: int) -> float:
        """The log of the simulated p-value, or -inf if no draw is as extreme as the sample."""
        # The draws are few, and the CPU's generator gives every device the same p-value.
        sampler, rng = Sampler(row), resampling.generator(self._seed, torch.device("cpu"))
        used = int(parts.weight[index].count_nonzero())
        own = Components(*(x[index : index + 1, :used] for x in parts))
        threshold = approximate(own) * (1 - 1e-6)  # an equal statistic may round differently
        hits = done = 0
        while done < self._draws:
            size = min(max(done, 1024), 8192, self._draws - done)
            drawn = approximate(own._replace(statistic=sampler.draw(size, rng)))
            where = (drawn <= threshold).nonzero()[:, 0]
            if hits + len(where) >= _ENOUGH:
                return math.log(_ENOUGH / (done + int(where[_ENOUGH - hits - 1]) + 1))
            hits, done = hits + len(where), done + size
        return math.log((hits + 1) / (done + 1)) if hits else -math.inf
