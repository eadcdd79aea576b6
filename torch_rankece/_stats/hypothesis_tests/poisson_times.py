"""The random numbers of the adaptive test's simulation: a unit Poisson process for each draw.

They come from the CPU's generator, so that every device gives the same p-value, and each row gets
those that it would get alone.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import resampling


class Arrivals(NamedTuple):
    """In the order of the draws, and within each by time."""

    time: Tensor
    draw: Tensor  # counted from the start of the round


class PoissonTimes:
    """Hands out the draws in rounds. Those start small, since most rows can stop early."""

    def __init__(self, draws: int, seed: int) -> None:
        self._draws, self._seed = draws, seed
        self.start = self.stop = 0  # the draws of this round
        # By width: the generator, the draws made so far, and the times of the last of them.
        self._streams: dict[int, tuple[torch.Generator, int, Tensor]] = {}

    def advance(self, cheap: int = 0) -> bool:
        """Begin a round, if draws are left. `cheap` draws cost hardly more than one would."""
        ends = [end for end in (min(96, self._draws), *self._ends()) if end > self.stop]
        if ends:
            limit = max(ends[0], self.stop + cheap)
            self.start, self.stop = self.stop, max(end for end in ends if end <= limit)
        return bool(ends)

    def until(self, horizon: float) -> Arrivals:
        """Those of this round that come before `horizon`."""
        width = math.ceil(horizon + 8 * math.sqrt(horizon) + 16)  # more have a chance below 1e-15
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
        times = time[: self.stop - self.start].numpy()  # whose masks are faster than torch's
        places = np.flatnonzero(times < horizon)
        return Arrivals(torch.from_numpy(times.take(places)), torch.from_numpy(places // width))

    def _ends(self) -> Iterator[int]:
        """Of the generator's calls, on which its numbers depend."""
        done = 0
        while done < self._draws:
            done = min(done + min(max(done, 768), 8192), self._draws)
            yield done
