"""The exact test compares rankECE with its values under labels redrawn from the predictions."""

import torch
from torch import Tensor

from ..._budgets import chunk_size
from ..._tally.chunks import chunk_bounds
from ..._tally.tally import Tally
from .. import resampling
from ..estimates.rank_ece import neighbour_products
from ..estimates.scores import score_terms


def monte_carlo(row: Tally, draws: int, seed: int) -> Tensor:
    """Return the log p-value of a tally with one row, from `draws` sets of redrawn labels."""
    device, width = row.value.device, row.value.shape[1]
    rng = resampling.generator(seed, device)
    # Σ r² bounds the size of the terms, and so the rounding error of an equal statistic.
    threshold = neighbour_products(row) - 1e-12 * row.total(score_terms)[1]
    as_extreme = torch.zeros_like(threshold)
    for size in resampling.rounds(draws, width, device):
        positives = row.count.new_empty(size, width)
        for start, stop in chunk_bounds(1, width, device, least=chunk_size(device)):
            count, z = row.count[:, start:stop], row.value[:, start:stop].double()
            positives[:, start:stop] = resampling.binomial(count, z, size, width == row.max_n, rng)
        as_extreme += (neighbour_products(row.relabelled(positives)) >= threshold).sum()
    return resampling.log_pvalue(as_extreme, draws)
