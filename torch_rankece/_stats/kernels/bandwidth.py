"""Find the median distance between two predictions, without listing the pairs."""

import torch
from torch import Tensor

from ..._tally.tally import Tally

_EXACT_UP_TO = 2**14  # The median is exact for up to this many distinct predictions.
_QUANTILES = 2**12
_ONE = 0x3FF0000000000000  # These are the bits of 1.0 in float64.


def median_distance(row: Tally) -> Tensor:
    """Return the median of |z_i - z_j| over one row's pairs i < j, or 1 if that median is zero."""
    z, count = row.value[0], row.count[0]
    if len(z) > _EXACT_UP_TO:  # Evenly spaced quantiles stand in for the predictions.
        steps = torch.arange(_QUANTILES, dtype=torch.float64, device=z.device) + 0.5
        ranks = (steps * (row.max_n / _QUANTILES)).long()
        z = z[torch.searchsorted(count.cumsum(0), ranks, right=True)]
        count = torch.ones_like(ranks)
    z, count = z.double(), count.double()
    below = count.cumsum(0)
    pairs, tied = below[-1] * (below[-1] - 1) / 2, (count * (count - 1)).sum() / 2
    middle = torch.stack([((pairs + 1) / 2).floor(), (pairs / 2).floor() + 1])

    def last_within(bits: Tensor) -> Tensor:
        """Index the last prediction within a distance above each, given as a float64's bits."""
        return torch.searchsorted(z, z + bits.view(torch.float64)[:, None], right=True) - 1

    # Bisect on the bits of the distance, so that tiny distances are found as precisely as others.
    low = torch.zeros_like(middle, dtype=torch.int64)
    high = low + _ONE
    for _ in range(42):
        guess = (low + high) // 2
        enough = tied + (below[last_within(guess)] - below) @ count >= middle
        low, high = low.where(enough, guess), guess.where(enough, high)
    median = (z[last_within(high)] - z).amax(1).mean()
    return median.where(median > 0, 1)
