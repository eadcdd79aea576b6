"""The study of the tests' level and power, and of the coverage of rankECE's interval."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, get_args

import numpy as np
import torch
from torch import Tensor

from benchmarks.markdown_table import Table
from benchmarks.studies.scenarios import ALTERNATIVES, CURVES, NULLS, PREDICTIONS, Model, effort_for
from benchmarks.studies.study_robust import robust_power
from torch_rankece._stats.calibration_test import TestMethod
from torch_rankece.functional import calibration_test, rank_ece, rank_ece_interval, skce_test

ALPHAS = (0.05, 0.01, 0.001)
SIZES = (10, 100, 1000, 10_000)
OTHERS = {
    name: partial(calibration_test, method=name)
    for name in get_args(TestMethod)
    if name != "adaptive"
} | {"SKCE": skce_test}

QUICK_RIVALS = ("asymptotic", "kuiper", "kolmogorov_smirnov", "spiegelhalter")


def simulate(model: Model, n: int, repeats: int, seed: int, of: Callable[..., Tensor]) -> Tensor:
    """Apply `of` to many data sets, as the labels of a multilabel task."""
    rng, step, parts = np.random.default_rng([seed, n]), max(2_000_000 // n, 1), []
    for done in range(0, repeats, step):
        z, y = model.sample(rng, n, min(step, repeats - done))
        parts.append(of(z, y, task="multilabel", num_labels=z.shape[1], average=None))
    return torch.cat(parts, dim=-1)


def rejections(
    model: Model, n: int, repeats: int, seed: int = 0, test: Callable[..., Any] = calibration_test
) -> list[float]:
    """The share of rejected data sets at each of ALPHAS."""
    found = simulate(model, n, repeats, seed, lambda *data, **more: test(*data, **more).pvalue)
    return [float((found <= alpha).double().mean()) for alpha in ALPHAS]


def coverage(model: Model, n: int, repeats: int, seed: int = 0) -> tuple[float, float]:
    """Coverage of the true squared error, and the mean width over 3.92 standard deviations.

    The interval is for the expected rankECE, which for these curves is within 2/n of that error.
    """

    def ends(*data: Any, **options: Any) -> Tensor:
        return torch.stack([rank_ece(*data, **options), *rank_ece_interval(*data, **options)])

    estimate, low, high = simulate(model, n, repeats, seed, ends)
    truth = model.error(effort_for(repeats))
    covered = ((low <= truth) & (truth <= high)).double().mean()
    return float(covered), float((high - low).mean() / (3.92 * estimate.std()))


def level_rows(repeats: int, seed: int) -> Iterator[list[str]]:
    for name, model in NULLS.items():
        rates = (rejections(model, n, repeats, seed) for n in SIZES)
        yield [name, *(" / ".join(f"{100 * x:.2f}" for x in cell) for cell in rates)]


def rare_rows(repeats: int, seed: int) -> Iterator[list[str]]:
    for name, test in OTHERS.items():
        rates = rejections(NULLS["logits N(−6, 1)"], 1000, repeats, seed, test)
        yield [name, *(f"{100 * x:.2f}" for x in rates)]


def power_rows(repeats: int, seed: int) -> Iterator[list[str]]:
    for name, (model, n) in ALTERNATIVES.items():
        tests = calibration_test, *(OTHERS[rival] for rival in QUICK_RIVALS)
        found = [rejections(model, n, repeats, seed, test)[0] for test in tests]
        fewer = max(repeats // 10, 2)  # these two resample
        found += rejections(model, n, fewer, seed, partial(skce_test, n_resamples=199))[:1]
        yield [name, f"{n:,}", *(f"{x:.2f}" for x in (*found, robust_power(name, fewer, seed)))]


def coverage_rows(n: int, repeats: int, seed: int) -> Iterator[list[str]]:
    for name, draw in PREDICTIONS.items():
        cells = (coverage(Model(draw, curve), n, repeats, seed) for curve in CURVES.values())
        yield [name, *(f"{100 * covered:.1f} ({width:.2f})" for covered, width in cells)]


def level_tables(repeats: int, seed: int) -> Iterator[Table]:
    header = ["Predictions", *(f"n = {n:,}" for n in SIZES)]
    yield "Level: % rejected at α = 0.05 / 0.01 / 0.001", header, level_rows(repeats, seed)


def rare_tables(repeats: int, seed: int) -> Iterator[Table]:
    title = "The other tests on logits N(−6, 1), n = 1,000: % rejected"
    yield title, ["Test", *(f"α = {alpha}" for alpha in ALPHAS)], rare_rows(repeats, seed)


def power_tables(repeats: int, seed: int) -> Iterator[Table]:
    header = [
        "Case",
        "n",
        "Adaptive",
        "Asymptotic",
        "Kuiper",
        "K–S",
        "Spiegelhalter",
        "SKCE",
        "Robust",
    ]
    yield "Power at α = 0.05", header, power_rows(repeats, seed)


def coverage_tables(repeats: int, seed: int) -> Iterator[Table]:
    for n in 5000, 200:
        title = f"Coverage of rankECE's interval in % (relative width) at n = {n:,}"
        yield title, ["Predictions", *CURVES], coverage_rows(n, repeats, seed)
