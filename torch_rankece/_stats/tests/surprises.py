"""Draw the adaptive test's statistics under calibration, when few labels are in doubt.

A surprise is a label on the less likely side of its prediction. With Σ v small a redrawn data set
has few, so its statistics are those of the data set without any, plus a term for each surprise and
each pair of them. A draw then costs its number of surprises, not n.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._tally.tally import Groups, Tally
from ..._tally.windows import at, dot
from .components import components, temperature_score
from .scales import block_sizes


def surprise_terms(g: Groups) -> Tensor:
    """The observed and the expected number of surprises."""
    z, count, positives = at(g.value), at(g.count), at(g.positives)
    observed = torch.where(z > 0.5, count - positives, positives).sum(1)
    return torch.stack([observed, dot(count, torch.minimum(z, at(g.complement)))])


def log_surprise_bound(tally: Tally) -> Tensor:
    """A two-sided Chernoff bound on the number of surprises: a valid p-value at any n."""
    observed, expected = tally.total(surprise_terms).unbind()
    ratio = observed / expected.clamp(min=1e-280)
    return (math.log(2) + observed - expected - torch.xlogy(observed, ratio)).clamp(max=0)


class Sampler:
    """Redraws the labels of one row."""

    def __init__(self, row: Tally) -> None:
        self._z, count = row.value[0].double(), row.count[0]
        unsurprising = row.relabelled(row.count * (row.value > 0.5))
        self._start = components(unsurprising).statistic
        self._hazard = pad((_hazard(self._z) * count).cumsum(0), (1, 0))
        self._total = float(self._hazard[-1])
        # More arrivals than this have a chance below 1e-15.
        self._width = math.ceil(self._total + 8 * math.sqrt(self._total) + 16)

        # For each scale: each block's first group, its size m, and the derivative of the
        # statistic by one of its residuals, apart from that residual's own term.
        self._scales = []
        rank, group = count.cumsum(0) - count, torch.arange(len(count), device=count.device)
        size, total = count.double(), _residual(self._z) * count
        for block_size in block_sizes(row.max_n):
            if block_size > 1:
                opens = (rank // block_size).diff(prepend=rank.new_full((1,), -1)) > 0
                index, rank, group = opens.cumsum(0) - 1, rank[opens], group[opens]
                size, total = (x.new_zeros(len(rank)).index_add(0, index, x) for x in (size, total))
            mean = pad(total / size, (1, 1))
            self._scales.append((group, size, (2 * total + mean[:-2] + mean[2:]) / size))

    def draw(self, draws: int, rng: torch.Generator) -> Iterator[Tensor]:
        """The statistics of `draws` redrawn data sets, in parts of shape (some, components).

        The parts start small, since the caller can often stop early.
        """
        done = 0
        while done < draws:
            size = min(max(done, 768), 8192, draws - done)
            gaps = torch.empty(size, self._width, dtype=torch.float64, device=rng.device)
            time = gaps.exponential_(generator=rng).cumsum(1)
            yield from map(
                self._statistics, time.tensor_split([96] if done == 0 and size > 96 else [])
            )
            done += size

    def _statistics(self, time: Tensor) -> Tensor:
        group, real = self._surprises(time)
        z = self._z[group]
        step = (1 - 2 * (z > 0.5).double()) * real  # what the surprise adds to its residual
        before, own = pad(step.cumsum(1), (1, 0)), 2 * _residual(z)
        changes = [step.sum(1), dot(step, temperature_score(z))]
        for first_group, size, slope in self._scales:
            block = group
            if len(first_group) < len(self._z):
                block = torch.searchsorted(first_group, group, right=True) - 1
            # The steps of the earlier surprises in the same block and in the one before it.
            at_block = before.gather(1, torch.searchsorted(block, block))
            at_previous = before.gather(1, torch.searchsorted(block, block - 1))
            inside, behind = before[:, :-1] - at_block, at_block - at_previous
            pairs = 2 * inside + behind / size[(block - 1).clamp(min=0)]
            changes.append(dot(step, slope[block] + (pairs - own) / size[block]))
        return self._start + torch.stack(changes, dim=1)

    def _surprises(self, time: Tensor) -> tuple[Tensor, Tensor]:
        """The groups of each draw's surprises in ascending order, and which entries are real.

        Each sample owns a stretch of length -log(1 - q) of a line. A unit Poisson process, with
        arrivals at `time`, hits it with probability exactly q, independently of all the others.
        """
        time = time[:, : max(int((time < self._total).sum(1).max()), 1)]
        time = time.contiguous().to(self._z.device)
        group = (torch.searchsorted(self._hazard, time, right=True) - 1).clamp(max=len(self._z) - 1)
        sample = ((time - self._hazard[group]) / _hazard(self._z[group])).floor()
        repeated = (group.diff() == 0) & (sample.diff() == 0)
        return group, (time < self._total) & ~pad(repeated, (1, 0))


def _residual(z: Tensor) -> Tensor:
    """The residual of the more likely label."""
    return (z > 0.5).double() - z


def _hazard(z: Tensor) -> Tensor:
    return -torch.log1p(-torch.minimum(z, 1 - z))
