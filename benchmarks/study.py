"""The seeded study of level, power and coverage behind docs/statistics.md. Prints its tables."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from markdown_table import print_table
from scenarios import ALTERNATIVES, CURVES, NULLS, PREDICTIONS, Model
from torch import Tensor

from torch_rankece.functional import calibration_test, rank_ece, rank_ece_interval, skce_test

ALPHAS = (0.05, 0.01, 0.001)
SIZES = (10, 100, 1000, 10_000)
OTHERS = {
    name: partial(calibration_test, method=name) for name in ("asymptotic", "finite", "monte_carlo")
} | {"SKCE": skce_test}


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
    z = model.draw(np.random.default_rng(seed), (2_000_000,))
    truth = np.mean((model.curve(z) - z) ** 2)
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
    for name, (model, n, baseline, best) in ALTERNATIVES.items():
        tests = calibration_test, OTHERS["asymptotic"]
        found = (rejections(model, n, repeats, seed, test)[0] for test in tests)
        yield [name, f"{n:,}", *(f"{x:.3f}" for x in found), f"{baseline:.2f}", f"{best:.2f}"]


def coverage_rows(n: int, repeats: int, seed: int) -> Iterator[list[str]]:
    for name, draw in PREDICTIONS.items():
        cells = (coverage(Model(draw, curve), n, repeats, seed) for curve in CURVES.values())
        yield [name, *(f"{100 * covered:.1f} ({width:.2f})" for covered, width in cells)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["level", "rare", "power", "coverage"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--repeats", type=int, default=10_000, help="data sets a cell")
    parser.add_argument("--seed", type=int, default=2026)
    args = parser.parse_args()
    if "level" in args.only:
        title = "Level: % rejected at α = 0.05 / 0.01 / 0.001"
        header = ["Predictions", *(f"n = {n:,}" for n in SIZES)]
        print_table(title, header, level_rows(args.repeats, args.seed))
    if "rare" in args.only:
        title = "The other tests on logits N(−6, 1), n = 1,000: % rejected"
        header = ["Test", *(f"α = {alpha}" for alpha in ALPHAS)]
        print_table(title, header, rare_rows(max(args.repeats // 5, 2), args.seed))
    if "power" in args.only:
        header = ["Case", "n", "Adaptive", "Asymptotic", "Baseline", "Best rival"]
        print_table("Power at α = 0.05", header, power_rows(args.repeats, args.seed))
    for n in (5000, 200) if "coverage" in args.only else ():
        title = f"Coverage in % (relative width) at n = {n:,}"
        print_table(title, ["Predictions", *CURVES], coverage_rows(n, args.repeats, args.seed))


if __name__ == "__main__":
    main()
