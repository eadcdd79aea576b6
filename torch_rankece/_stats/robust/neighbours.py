"""Check whether rows that are taken to be independent units depend on their neighbours."""

import torch
from torch import Tensor

# Dependence must pass both limits. Chance passes that score about three times in a million, and a
# smaller correlation does little harm.
_LEAST_SCORE, _LEAST_CORRELATION = 4.5, 0.1


def neighbours_depend(weight: Tensor, residual: Tensor) -> Tensor:
    """Return 1 if successive folds have plainly correlated errors, and otherwise 0.

    It takes Σ w and Σ w r of shape (folds, cells), with the folds in the order of their rows. Each
    cell's mean is taken off, or a miscalibrated model on sorted rows would look dependent.
    """
    mean = (residual.sum(0) / weight.sum(0)).nan_to_num(0)
    error = (residual.sum(1) - weight @ mean)[weight.sum(1) > 0]
    products = error[1:] * error[:-1]
    # Errors that are only rounding repeat exactly.
    variance = (error @ error).clamp(min=1e-12 * residual.norm() ** 2)
    least = torch.maximum(_LEAST_SCORE * products.norm(), _LEAST_CORRELATION * variance)
    return (products.sum() > least).double()
