"""The report for dependent or weighted samples."""

from collections.abc import Iterator
from itertools import tee

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._inputs.conversion import Values
from .._inputs.options import Options, SharedOptions, with_option_docs
from .._state.buckets import CELLS, MAX_PROBLEMS, BucketStore, BucketSums
from .._state.samples import Samples
from .._state.tables import BinStore
from .._stats import validity
from .._stats.adaptive import AdaptiveTest
from .._stats.binned_ece import Bins
from .._stats.measure import Results, Statistics
from .._stats.multiscale_ece import MULTISCALE_KEYS
from .._stats.robust import block_memberships, bootstrap_log_pvalue, robust_estimate
from .._stats.validity import neighbours_depend
from .evaluation import Report

_PVALUES = ("pvalue", "log10_pvalue")
_NEED_UNITS = (*MULTISCALE_KEYS, *_PVALUES)


class RobustMeasure(Report):
    offered = (*MULTISCALE_KEYS, "ece", "bias", "brier", *_PVALUES, "n", "rms_ece")

    def store(self, options: Options, resolution: int | None = None) -> BucketStore:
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
        return BucketStore(options.num_problems, BinStore.of(options.num_problems, self.rule))

    def warn_if_invalid(self, results: Results) -> None:
        if self._asks(*_NEED_UNITS):
            validity.warn_of_units(results)

    def _statistics(
        self, samples: Samples[BucketStore], test: AdaptiveTest
    ) -> Iterator[tuple[BucketSums, Statistics]]:
        for sums in samples.store.bucket_sums(samples.checked_data()):
            buckets = sums.canonical()
            found = self._of_buckets(buckets)
            if self._asks(*_NEED_UNITS):
                # Only rows of several entries are checked, as single ones may be sorted by label.
                whole_rows = (sums.rows_without_id > 0) & (found["n"] >= 2 * sums.rows_without_id)
                found["dependent"] = neighbours_depend(sums.weight, sums.residual) * whole_rows
            yield buckets, {key: value.reshape(1) for key, value in found.items()}

    def _of_buckets(self, buckets: BucketSums) -> Statistics:
        found = {
            "n": buckets.entries.sum(),
            "ece": buckets.binned.abs().sum(),
            "bias": -buckets.residual.sum(),
            "brier": buckets.square.sum(),
        }
        if self._asks(*_NEED_UNITS):
            found |= validity.unit_statistics(buckets)
        found |= dict.fromkeys((*MULTISCALE_KEYS, "log_p"), found["n"] * torch.nan)
        if len(buckets.weight) < 2:
            return found
        scales = block_memberships(buckets)
        if self._asks(*MULTISCALE_KEYS):
            scales, every = tee(scales)
            found |= zip(
                MULTISCALE_KEYS, robust_estimate(buckets, list(every), self.level), strict=True
            )
        if self._asks(*_PVALUES):
            found["log_p"] = bootstrap_log_pvalue(buckets, scales)
        return found


@with_option_docs
def robust_report(
    preds: Values,
    target: Values,
    *,
    cluster: Values | None = None,
    sample_weight: Values | None = None,
    n_bins: Bins = 15,
    confidence_level: float = 0.95,
    **options: Unpack[SharedOptions],
) -> dict[str, Tensor]:
    """Compute the main figures for pixels, tokens, repeated subjects or weighted samples.

    Only units need be independent: rows (an image, a sequence), or all rows with one `cluster` id.
    The method is this package's own, and its level and coverage are simulated, not proved; see
    docs/methods/statistics.md.

    Args:
        cluster: An id for each row or each entry, an integer or a string.
        sample_weight: A weight for each row or entry. Only ratios matter, and 0 drops an entry.
        n_bins: The bins of `ece`: at most 250, as a number or as edges.
        confidence_level: The level of the interval.
        preds, target, **options: See `torch_rankece.functional`.

    Returns:
        `multiscale_ece` with `multiscale_ece_low` and `multiscale_ece_high`; `ece` (L1); `bias`;
        `brier`; `pvalue` and `log10_pvalue`; `n`, the number of entries; and `rms_ece`, the square
        root of `multiscale_ece`. With `average=None`, `pvalue_adjusted` allows for the number of
        classes.

    Example:
        >>> import torch
        >>> patient = torch.arange(40).repeat(25)  # 25 visits each, all with the same outcome
        >>> report = robust_report([0.6] * 1000, patient % 2, cluster=patient)
        >>> print(f"{report['bias']:.1f}", bool(report["pvalue"] < 0.05))
        0.1 False
    """
    shared = Options.of("robust_report", options)
    measure = RobustMeasure(n_bins, confidence_level)
    units = {"cluster": cluster, "sample_weight": sample_weight}
    return measure.value(measure.samples(shared, preds, target, **units))
