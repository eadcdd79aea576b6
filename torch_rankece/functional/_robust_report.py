"""The report for dependent or weighted samples."""

import warnings
from collections.abc import Iterator

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._inputs.conversion import Values
from .._inputs.options import Options, SharedOptions
from .._inputs.units import arrange_with_units
from .._state.bins import BinStore
from .._state.folds import CELLS, MAX_ROWS, FoldStore
from .._state.samples import Samples, accept
from .._stats.robust import blocks, bootstrap
from .._stats.robust.estimate import estimate
from .._tally.folds import Folds
from ._binned_ece import Bins
from ._multiscale_ece import MULTISCALE_KEYS, multiscale_means
from ._reports import Figures, Report
from ._results import Results

_LEAST_UNITS, _LEAST_EFFECTIVE_UNITS = 20, 10


class RobustMeasure(Report):
    keys = (*MULTISCALE_KEYS, "ece", "bias", "brier", "pvalue", "log10_pvalue", "n")

    def store(self, options: Options, resolution: int | None = None) -> FoldStore:
        if isinstance(self.rule, str) or BinStore.of(1, self.rule).cells > CELLS:
            raise ValueError(
                f"The robust report needs n_bins as a number or as edges, for at most {CELLS} "
                f"bins; got {self.rule!r:.200}."
            )
        if resolution is not None:
            raise ValueError("The robust report's state is constant in size. Leave resolution out.")
        if options.rows > MAX_ROWS:
            raise ValueError(
                f"The robust report keeps 3.9 MiB for each class or label, and takes at most "
                f"{MAX_ROWS}; got {options.rows:,}. Use mode='confidence', or fewer labels at a "
                "time."
            )
        return FoldStore(options.rows, BinStore.of(options.rows, self.rule))

    def figures(self, samples: Samples, only_smallest: bool) -> Iterator[tuple[Folds, Figures]]:
        assert isinstance(samples.store, FoldStore)
        return ((x, self._figures(x)) for x in samples.store.folds(samples.checked_data()))

    def _summary(self, results: Results) -> dict[str, Tensor]:
        _warn_if_few(results)
        report = multiscale_means(results) | {x: results.mean(x) for x in ("ece", "bias", "brier")}
        report["pvalue"], report["log10_pvalue"] = results.pvalue("log_p")
        return report | {"n": results.n}

    def _figures(self, folds: Folds) -> Figures:
        sizes = folds.weight.sum(1)
        found = {
            "n": folds.entries.sum(),
            "ece": folds.binned.abs().sum(),
            "bias": -folds.residual.sum(),
            "brier": folds.square.sum(),
            "units": sizes.count_nonzero().double(),
            "effective": blocks.effective_number(sizes),
        }
        if len(sizes) > 1:
            scales = list(blocks.scales(folds))
            found |= zip(MULTISCALE_KEYS, estimate(folds, scales, self.level), strict=True)
            found["log_p"] = bootstrap.log_pvalue(folds, scales)
        return {key: value.reshape(1) for key, value in found.items()}


def _warn_if_few(results: Results) -> None:
    n, units, effective = (results.values[name] for name in ("n", "units", "effective"))
    few = (n >= 2) & ((units < _LEAST_UNITS) | (effective < _LEAST_EFFECTIVE_UNITS))
    if few.any():
        row = effective.where(few, torch.inf).argmin()
        warnings.warn(
            f"Too few independent units for a valid p-value or interval: {units[row]:.0f}, or "
            f"{effective[row]:.1f} allowing for their sizes and weights. They need at least "
            f"{_LEAST_UNITS} rows or clusters, and {_LEAST_EFFECTIVE_UNITS} after that allowance.",
            stacklevel=2,
        )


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
    The method is ours, and its level and coverage are simulated, not proved.

    Args:
        cluster: An integer id for each row, or for each entry.
        sample_weight: For each row or each entry. Only ratios matter, and 0 drops an entry.
        n_bins: The bins of `ece`: at most 250, as a number or as edges.
        confidence_level: Of the interval.
        preds, target, **options: See `torch_rankece.functional`.

    Returns:
        `multiscale_ece` with `multiscale_ece_low` and `multiscale_ece_high`; `ece` (L1); `bias`;
        `brier`; `pvalue` and `log10_pvalue`; and `n`, the number of entries.

    Example:
        >>> import torch
        >>> patient = torch.arange(40).repeat(25)  # 25 visits each, all with the same outcome
        >>> report = robust_report([0.6] * 1000, patient % 2, cluster=patient)
        >>> print(f"{report['bias']:.1f}", bool(report["pvalue"] < 0.05))
        0.1 False
    """
    shared = Options.of("robust_report", options)
    measure = RobustMeasure(n_bins, confidence_level)
    batch = accept(shared, arrange_with_units(shared, preds, target, cluster, sample_weight))
    return measure.value(Samples(shared, measure.store(shared), batch.preds.device).add(batch))
