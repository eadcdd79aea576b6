"""The adaptive test: an approximation, replaced by simulation where it cannot be trusted."""

import math

import torch
from torch import Tensor

from ..._tally.tally import Tally
from .. import resampling
from .components import Components, approximate, components
from .surprises import Sampler, log_surprise_bound

_SIMULATE_BELOW_VARIANCE = 10.0  # Σ v
_SIMULATE_BELOW_PVALUE = 0.5  # larger p-values decide nothing
# Besag and Clifford's sequential rule: stop at this many draws as extreme as the sample.
_ENOUGH = 100


class AdaptiveTest:
    """Gives the log p-values of the successive tallies of one evaluation.

    If `only_smallest` is set, as for Bonferroni's combination, a row's simulation stops as soon as
    it cannot give the smallest p-value so far, and the row gets 1.
    """

    def __init__(
        self, only_smallest: bool = False, draws: int | None = None, seed: int = 0
    ) -> None:
        self._only_smallest, self._draws, self._seed = only_smallest, int(draws or 9999), seed
        self._to_beat = math.inf

    def __call__(self, tally: Tally) -> Tensor:
        parts = components(tally)
        approximation = approximate(parts).where(tally.n >= 2, 0)
        doubtful = parts.variance[:, 0] < _SIMULATE_BELOW_VARIANCE
        doubtful &= approximation < math.log(_SIMULATE_BELOW_PVALUE)
        log_p = approximation.masked_fill(doubtful, 0)
        self._note(float(log_p.min()))
        rows = doubtful.nonzero()[:, 0]
        if not len(rows):
            return log_p

        # What a row gets if no draw is as extreme: the bound can go below 1 / (draws + 1).
        floors = log_surprise_bound(tally).clamp(max=-math.log(self._draws + 1))
        queue = zip(*(x.tolist() for x in (floors[rows], approximation[rows], rows)), strict=True)
        for floor, _, row in sorted(queue):  # the most promising first
            if floor < self._to_beat:
                log_p[row] = found = max(floor, self._simulate(tally.row(row), parts, row))
                self._note(found)
        return log_p

    def _note(self, log_p: float) -> None:
        if self._only_smallest:
            self._to_beat = min(self._to_beat, log_p)

    def _simulate(self, row: Tally, parts: Components, index: int) -> float:
        """The log of the simulated p-value, or -inf if no draw is as extreme as the sample."""
        # The draws are few, and the CPU's generator gives every device the same p-value.
        sampler, rng = Sampler(row), resampling.generator(self._seed, torch.device("cpu"))
        used = int(parts.weight[index].count_nonzero())
        own = Components(*(x[index : index + 1, :used] for x in parts))
        threshold = approximate(own) * (1 - 1e-6)  # an equal statistic may round differently
        hits, done, log_p = 0, 0, -math.inf
        for statistics in sampler.draw(self._draws, rng):
            drawn = approximate(own._replace(statistic=statistics))
            where = (drawn <= threshold).nonzero()[:, 0]
            if hits + len(where) >= _ENOUGH:
                return math.log(_ENOUGH / (done + int(where[_ENOUGH - hits - 1]) + 1))
            hits, done = hits + len(where), done + len(drawn)
            if hits and (log_p := math.log((hits + 1) / (self._draws + 1))) >= self._to_beat:
                return 0.0
        return log_p
