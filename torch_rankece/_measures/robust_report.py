"""The measure of the report for dependent or weighted samples."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._inputs.options import Options
from .._state.bins import BinStore
from .._state.folds import CELLS, MAX_PROBLEMS, FoldStore
from .._state.samples import Samples
from .._stats.robust import bootstrap, merged_cells
from .._stats.robust.estimate import estimate
from .._tally.fold_sums import FoldSums
from .._warnings import warn
from .multiscale_ece import MULTISCALE_KEYS, multiscale_means
from .report import Report, Statistics
from .results import Results

_LEAST_UNITS, _LEAST_EFFECTIVE_UNITS = 20, 10


class RobustMeasure(Report):
    offered = (*MULTISCALE_KEYS, "ece", "bias", "brier", "pvalue", "log10_pvalue", "n")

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

    def statistics(
        self, samples: Samples, only_smallest: bool
    ) -> Iterator[tuple[FoldSums, Statistics]]:
        assert isinstance(samples.store, FoldStore)
        for sums in samples.store.fold_sums(samples.checked_data()):
            folds = sums.canonical()
            yield folds, self._statistics(folds)

    def _aggregate(self, results: Results) -> dict[str, Tensor]:
        _warn_if_few(results)
        report = multiscale_means(results) | {x: results.mean(x) for x in ("ece", "bias", "brier")}
        report["pvalue"], report["log10_pvalue"] = results.pvalue("log_p")
        return report | {"n": results.n}

    def _statistics(self, folds: FoldSums) -> Statistics:
        sizes = folds.weight.sum(1)
        found = {
            "n": folds.entries.sum(),
            "ece": folds.binned.abs().sum(),
            "bias": -folds.residual.sum(),
            "brier": folds.square.sum(),
            "units": sizes.count_nonzero().double(),
            "effective": merged_cells.effective_number(sizes),
        }
        if len(sizes) > 1:
            scales = list(merged_cells.block_memberships(folds))
            found |= zip(MULTISCALE_KEYS, estimate(folds, scales, self.level), strict=True)
            found["log_p"] = bootstrap.log_pvalue(folds, scales)
        return {key: value.reshape(1) for key, value in found.items()}


def _warn_if_few(results: Results) -> None:
    n, units, effective = (results.values[name] for name in ("n", "units", "effective"))
    few = (n >= 2) & ((units < _LEAST_UNITS) | (effective < _LEAST_EFFECTIVE_UNITS))
    if few.any():
        row = effective.where(few, torch.inf).argmin()
        warn(
            f"Too few independent units for a valid p-value or interval: {units[row]:.0f}, or "
            f"{effective[row]:.1f} allowing for their sizes and weights. They need at least "
            f"{_LEAST_UNITS} rows or clusters, and {_LEAST_EFFECTIVE_UNITS} after that allowance."
        )
