"""The weights with which entries go into a store's sums."""

import torch
from torch import Tensor

from ..._inputs.batch.entries import Batch
from ..._inputs.checks.values import bad_weight
from ..._inputs.options.shared import Options


def entry_weights(
    options: Options, batch: Batch, device: torch.device
) -> tuple[Tensor, Tensor, Tensor]:
    """Return each entry's weight, whether it counts, and whether its weight is bad, as float64."""
    ignored = batch.ignored(options)
    counted = torch.ones(batch.target.shape, dtype=torch.float64, device=device)
    if ignored is not None:
        counted.masked_fill_(ignored.to(device), 0)
    if batch.weight is None:
        return counted, counted, torch.zeros_like(counted)
    weight = batch.weight.to(device).double()
    good = (weight >= 0) & (weight < torch.inf)
    return weight.where(good, 0) * counted, counted, (~good).double()


def check_weights(bad: float, total: float) -> None:
    """Raise if an unvalidated update let bad weights into the state, or if their sum overflowed."""
    if bad:
        raise bad_weight(f"held {bad:,.0f} negative or non-finite values")
    if total == torch.inf:
        raise OverflowError("The weights add up to more than 1e308. Divide them by a constant.")
