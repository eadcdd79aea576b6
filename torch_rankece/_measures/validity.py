"""Check that a robust report or comparison has enough units, and that they are independent."""

import torch
from torch import Tensor

from .._stats.robust import merged_cells
from .._tally.fold_sums import FoldSums
from .._warnings import warn, warn_once
from .results import Results, Statistics

_LEAST_UNITS, _LEAST_EFFECTIVE_UNITS = 20, 10  # The test's level was simulated down to these.
_MOST_SHARED = 4  # Among 20 ids, more than this many share a fold only once in a million.
# Weights are uneven if the effective number of units is under half of their number. An outcome with
# under 100 effective units then often lacks its heaviest ones, so its variance is too low.
_UNEVEN, _LEAST_OF_OUTCOME = 0.5, 100


def of_folds(folds: FoldSums) -> Statistics:
    sizes = folds.weight.sum(1)
    found = count_units(sizes)
    positives = (folds.residual + folds.weight * folds.value).sum(1).clamp(min=0)
    of_outcome = merged_cells.effective_number(torch.stack([positives, sizes - positives], 1)).min()
    uneven = folds.is_weighted & (found["effective"] < _UNEVEN * found["units"])
    found["heavy"] = (uneven & (of_outcome < _LEAST_OF_OUTCOME)).double()
    if len(sizes):
        # The state does not keep ids, but two that share a fold give it twice the usual weight.
        shared = ((sizes / sizes.median() + 0.25).floor() - 1).clamp(min=0).sum()
        found["units"] += shared.clamp(max=_MOST_SHARED) * (folds.entries_with_id > 0)
    return found


def count_units(sizes: Tensor) -> Statistics:
    """Return the number of units and their effective number, from the weight of each fold."""
    return {
        "units": sizes.count_nonzero().double(),
        "effective": merged_cells.effective_number(sizes),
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
