"""Check that a robust report or comparison has enough units, and that they are independent."""

import torch
from torch import Tensor

from .._state.buckets import BucketSums
from .._warnings import warn, warn_once
from .measure import Results, Statistics
from .robust import effective_number

_LEAST_UNITS, _LEAST_EFFECTIVE_UNITS = 20, 10  # The test's level was simulated down to these.
_MOST_SHARED = 4  # Among 20 ids, more than this many share a bucket only once in a million.
# Weights are uneven if the effective number of units is under half of their number. An outcome with
# under 100 effective units then often lacks its heaviest ones, so its variance is too low.
_UNEVEN, _LEAST_OF_OUTCOME = 0.5, 100


def unit_statistics(buckets: BucketSums) -> Statistics:
    sizes = buckets.weight.sum(1)
    found = count_units(sizes)
    positives = (buckets.residual + buckets.weight * buckets.value).sum(1).clamp(min=0)
    of_outcome = effective_number(torch.stack([positives, sizes - positives], 1)).min()
    uneven = buckets.is_weighted & (found["effective"] < _UNEVEN * found["units"])
    found["heavy"] = (uneven & (of_outcome < _LEAST_OF_OUTCOME)).double()
    if len(sizes):
        # The state does not keep ids, but two that share a bucket give it twice the usual weight.
        shared = ((sizes / sizes.median() + 0.25).floor() - 1).clamp(min=0).sum()
        found["units"] += shared.clamp(max=_MOST_SHARED) * (buckets.entries_with_id > 0)
    return found


def count_units(sizes: Tensor) -> Statistics:
    """Return the number of units and their effective number, from the weight of each bucket."""
    return {
        "units": sizes.count_nonzero().double(),
        "effective": effective_number(sizes),
        "heavy": sizes.new_zeros(()),
    }


def enough_units(units: Tensor, effective: Tensor) -> Tensor:
    """Return whether there are enough units for a valid p-value and interval."""
    return (units >= _LEAST_UNITS) & (effective >= _LEAST_EFFECTIVE_UNITS)


def warn_of_units(results: Results) -> None:
    """Warn if units are too few, dependent or very unevenly weighted, in results of any shape."""
    n, units, effective, dependent, heavy = (
        results.values[name].flatten() for name in ("n", "units", "effective", "dependent", "heavy")
    )
    few = (n >= 2) & ~enough_units(units, effective)
    flags = few, dependent > 0, (heavy > 0) & ~few
    any_few, any_dependent, any_heavy = torch.stack([x.any() for x in flags]).tolist()
    if any_few:
        row = effective.where(few, torch.inf).argmin()
        warn(
            f"Too few independent units for a valid p-value or interval: {units[row]:.0f}, or "
            f"{effective[row]:.1f} allowing for their sizes and weights. They need at least "
            f"{_LEAST_UNITS} rows or clusters, and {_LEAST_EFFECTIVE_UNITS} after that allowance."
        )
    if any_dependent:
        warn_once(
            "neighbouring rows",
            "Neighbouring rows have plainly dependent errors, but each row counts as an "
            "independent unit, so the p-value and the interval are not valid. If a batch is a "
            "single image or sequence, give it a first dimension: preds[None] and target[None]. "
            "If several rows belong together, as a patient's slices do, pass their id as cluster.",
        )
    if any_heavy:
        warn(
            "The weights are very uneven, and the positives or the negatives are worth fewer than "
            f"{_LEAST_OF_OUTCOME} units of equal weight. A p-value can then be two or three times "
            "too small. Sample more of the rows that have large weights."
        )


# Dependence must pass both limits. Chance passes that score about three times in a million, and a
# smaller correlation does little harm.
_LEAST_SCORE, _LEAST_CORRELATION = 4.5, 0.1


def neighbours_depend(weight: Tensor, residual: Tensor) -> Tensor:
    """Return 1 if successive buckets have plainly correlated errors, and otherwise 0.

    It takes Σ w and Σ w r of shape (buckets, cells), with the buckets in the order of their rows.
    Each cell's mean is taken off, or a miscalibrated model on sorted rows would look dependent.
    """
    mean = (residual.sum(0) / weight.sum(0)).nan_to_num(0)
    error = (residual.sum(1) - weight @ mean)[weight.sum(1) > 0]
    products = error[1:] * error[:-1]
    # Errors that are only rounding repeat exactly.
    variance = (error @ error).clamp(min=1e-12 * residual.norm() ** 2)
    least = torch.maximum(_LEAST_SCORE * products.norm(), _LEAST_CORRELATION * variance)
    return (products.sum() > least).double()
