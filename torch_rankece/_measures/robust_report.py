"""This measure computes the report for dependent or weighted samples."""

from collections.abc import Iterator
from itertools import tee

import torch

from .._inputs.options.shared import Options
from .._state.samples import Samples
from .._state.stores.bins import BinStore
from .._state.stores.folds import CELLS, MAX_PROBLEMS, FoldStore
from .._stats.hypothesis_tests.adaptive import AdaptiveTest
from .._stats.robust import bootstrap, merged_cells
from .._stats.robust.estimate import estimate
from .._stats.robust.neighbours import neighbours_depend
from .._tally.fold_sums import FoldSums
from . import validity
from .multiscale_ece import MULTISCALE_KEYS
from .report import Report
from .results import Results, Statistics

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
            validity.warn_of_units(results)

    def _statistics(
        self, samples: Samples[FoldStore], test: AdaptiveTest
    ) -> Iterator[tuple[FoldSums, Statistics]]:
        for sums in samples.store.fold_sums(samples.checked_data()):
            folds = sums.canonical()
            found = self._of_folds(folds)
            if self._asks(*_NEED_UNITS):
                # Only rows of several entries are checked, as single ones may be sorted by label.
                whole_rows = (sums.rows_without_id > 0) & (found["n"] >= 2 * sums.rows_without_id)
                found["dependent"] = neighbours_depend(sums.weight, sums.residual) * whole_rows
            yield folds, {key: value.reshape(1) for key, value in found.items()}

    def _of_folds(self, folds: FoldSums) -> Statistics:
        found = {
            "n": folds.entries.sum(),
            "ece": folds.binned.abs().sum(),
            "bias": -folds.residual.sum(),
            "brier": folds.square.sum(),
        }
        if self._asks(*_NEED_UNITS):
            found |= validity.of_folds(folds)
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
