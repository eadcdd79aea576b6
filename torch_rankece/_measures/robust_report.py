"""The measure of the report for dependent or weighted samples."""

from collections.abc import Iterator
from itertools import tee

import torch
from torch import Tensor

from .._inputs.options.shared import Options
from .._state.samples import Samples
from .._state.stores.bins import BinStore
from .._state.stores.folds import CELLS, MAX_PROBLEMS, FoldStore
from .._stats.robust import bootstrap, merged_cells
from .._stats.robust.estimate import estimate
from .._stats.robust.neighbours import neighbours_depend
from .._tally.fold_sums import FoldSums
from .._warnings import warn
from .multiscale_ece import MULTISCALE_KEYS
from .report import Report
from .results import Results, Statistics

_LEAST_UNITS, _LEAST_EFFECTIVE_UNITS = 20, 10  # the fewest at which the study shows the level
_PVALUES = ("pvalue", "log10_pvalue")
_NEED_UNITS = (*MULTISCALE_KEYS, *_PVALUES)


class RobustMeasure(Report):
    offered = (*MULTISCALE_KEYS, "ece", "bias", "brier", *_PVALUES, "n")

    def store(self, options: Options, resolution: int | None = None) -> FoldStore:
        if isinstance(self.rule, str) or BinStore.of(1, self.rule).cells > CELLS:
            raise ValueError(
                f"The robust report needs n_bins as a number or as edges, for at most {CELLS} "
                f"bins; got {self.rule!r:.200}."
            )
        if resolution is not None:
            raise ValueError("The robust report's state is constant in size. Leave resolution out.")
        if options.num_problems > MAX_PROBLEMS:
            raise ValueError(
                f"The robust report keeps 3.9 MiB for each class or label, and takes at most "
                f"{MAX_PROBLEMS}; got {options.num_problems:,}. Use mode='confidence', or fewer "
                "labels at a time."
            )
        return FoldStore(options.num_problems, BinStore.of(options.num_problems, self.rule))

    def warn_if_invalid(self, results: Results) -> None:
        if self._asks(*_NEED_UNITS):
            warn_of_units(results)

    def _statistics(
        self, samples: Samples[FoldStore], only_smallest: bool
    ) -> Iterator[tuple[FoldSums, Statistics]]:
        for sums in samples.store.fold_sums(samples.checked_data()):
            folds = sums.canonical()
            found = self._of_folds(folds)
            if self._asks(*_NEED_UNITS):
                # Single entries may simply be sorted, by their label for one.
                whole_rows = (sums.rows_without_id > 0) & (found["n"] >= 2 * sums.rows_without_id)
                found["dependent"] = neighbours_depend(sums.weight, sums.residual) * whole_rows
            yield folds, {key: value.reshape(1) for key, value in found.items()}

    def _of_folds(self, folds: FoldSums) -> Statistics:
        found = {
            "n": folds.entries.sum(),
            "ece": folds.binned.abs().sum(),
            "bias": -folds.residual.sum(),
            "brier": folds.square.sum(),
            **count_units(folds.weight.sum(1)),
        }
        found |= dict.fromkeys((*MULTISCALE_KEYS, "log_p"), found["n"] * torch.nan)
        if len(folds.weight) < 2:
            return found
        scales = merged_cells.block_memberships(folds)
        if self._asks(*MULTISCALE_KEYS):
            scales, every = tee(scales)
            found |= zip(MULTISCALE_KEYS, estimate(folds, list(every), self.level), strict=True)
        if self._asks(*_PVALUES):
            found["log_p"] = bootstrap.log_pvalue(folds, scales)
        return found


def count_units(sizes: Tensor) -> Statistics:
    """From the weight of each fold."""
    return {
        "units": sizes.count_nonzero().double(),
        "effective": merged_cells.effective_number(sizes),
    }


def enough_units(units: Tensor, effective: Tensor) -> Tensor:
    """For a valid p-value and interval."""
    return (units >= _LEAST_UNITS) & (effective >= _LEAST_EFFECTIVE_UNITS)


def warn_of_units(results: Results) -> None:
    """If they are too few, or not independent. The values may have any shape."""
    n, units, effective, dependent = (
        results.values[name].flatten() for name in ("n", "units", "effective", "dependent")
    )
    few = (n >= 2) & ~enough_units(units, effective)
    any_few, any_dependent = torch.stack([few.any(), (dependent > 0).any()]).tolist()
    if any_few:
        row = effective.where(few, torch.inf).argmin()
        warn(
            f"Too few independent units for a valid p-value or interval: {units[row]:.0f}, or "
            f"{effective[row]:.1f} allowing for their sizes and weights. They need at least "
            f"{_LEAST_UNITS} rows or clusters, and {_LEAST_EFFECTIVE_UNITS} after that allowance."
        )
    if any_dependent:
        warn(
            "Neighbouring rows have plainly dependent errors, but each row counts as an "
            "independent unit, so the p-value and the interval are not valid. If a batch is a "
            "single image or sequence, give it a first dimension: preds[None] and target[None]. "
            "If several rows belong together, as a patient's slices do, pass their id as cluster."
        )
