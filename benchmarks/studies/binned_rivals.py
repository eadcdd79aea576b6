"""The fixed estimators of the squared calibration error, for one data set a column."""

from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.studies.scenarios import Array
from torch_rankece.functional import binned_ece, rank_ece


def columnwise(function: Callable[..., object], z: Array, y: Array, **options: object) -> Array:
    each = {"task": "multilabel", "num_labels": z.shape[1], "average": None}
    return np.asarray(function(z, y, **each, **options))


def monotone_sweep(z: Array, y: Array) -> float:
    """Roelofs et al. (2022): as many equal-count bins as keep their shares of positives rising."""
    order = z.argsort(kind="stable")
    running = np.pad(np.cumsum([z[order], y[order]], axis=1), ((0, 0), (1, 0)))
    error = 0.0
    for bins in range(1, len(z) + 1):
        edges = np.arange(bins + 1) * len(z) // bins
        prediction, share = np.diff(running[:, edges]) / np.diff(edges)
        if (np.diff(share) < 0).any():
            break
        error = np.diff(edges) @ (prediction - share) ** 2 / len(z)
    return error


RIVALS: dict[str, Callable[[Array, Array], Array]] = {
    "rankECE": partial(columnwise, rank_ece),
    "15 bins": partial(columnwise, binned_ece),
    "15, debiased": partial(columnwise, binned_ece, debias=True),
    "15 quantile, debiased": partial(columnwise, binned_ece, strategy="quantile", debias=True),
    "√n quantile, debiased": partial(
        columnwise, binned_ece, n_bins="sqrt", strategy="quantile", debias=True
    ),
    "Monotone sweep": lambda z, y: np.array(list(map(monotone_sweep, z.T, y.T))),
}
