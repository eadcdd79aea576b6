"""Generate a Poisson process of rate 1 for each draw of the adaptive test's simulation.

The times come from the CPU's generator, so that every device gives the same p-value. Each row of a
tally gets the times that it would get if it were tested alone.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import resampling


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
            self._streams[width] = resampling.generator(self._seed, none.device), 0, none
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
