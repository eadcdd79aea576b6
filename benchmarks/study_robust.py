"""The study of the robust report."""

import warnings
from collections.abc import Iterator
from functools import cache

import numpy as np
import torch
from clustered_cases import CASES
from markdown_table import Table
from scenarios import ALTERNATIVES, Curve, calibrated, temperature
from torch import Tensor

from torch_rankece.functional import calibration_test, robust_report

CURVES = {"calibrated": calibrated, "temperature 1.5": temperature(1.5)}


@cache
def true_error(name: str, curve: Curve) -> float:
    rng, sums = np.random.default_rng(0), np.zeros(2)
    for _ in range(300):
        data = CASES[name](rng, curve)
        z = data["preds"]
        weight = data.get("sample_weight", np.ones_like(z))
        sums += np.sum(weight * (curve(z) - z) ** 2), weight.sum()
    return sums[0] / sums[1]


def simulate(name: str, curve: Curve, repeats: int, seed: int = 0) -> dict[str, Tensor]:
    """Each data set's p-value, and whether its interval covers the true error."""
    rng, truth = np.random.default_rng(seed), true_error(name, curve)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Too few independent units")
        reports = [robust_report(**CASES[name](rng, curve)) for _ in range(repeats)]
    found = {key: torch.stack([report[key] for report in reports]) for key in reports[0]}
    covered = (found["multiscale_ece_low"] <= truth) & (truth <= found["multiscale_ece_high"])
    return found | {"covered": covered}


def share(flags: Tensor) -> float:
    return float(flags.double().mean())


def default_alarms(name: str, repeats: int, seed: int) -> float:
    """Of the default test, which knows neither clusters nor weights."""
    rng = np.random.default_rng(seed)
    data = (CASES[name](rng, calibrated) for _ in range(repeats))
    tests = (calibration_test(x["preds"].ravel(), x["target"].ravel()) for x in data)
    return share(torch.stack([test.pvalue for test in tests]) <= 0.05)


def robust_tables(repeats: int, seed: int) -> Iterator[Table]:
    def row(name: str) -> list[str]:
        null, other = (simulate(name, curve, repeats, seed) for curve in CURVES.values())
        return [
            name,
            f"{default_alarms(name, max(repeats // 10, 1), seed):.0%}",
            " / ".join(f"{share(null['pvalue'] <= alpha):.1%}" for alpha in (0.05, 0.01)),
            " / ".join(f"{share(x['covered']):.1%}" for x in (null, other)),
            f"{share(other['pvalue'] <= 0.05):.0%}",
        ]

    header = ["Data", "Default test, at 0.05", "False alarms at 0.05 / 0.01", "Coverage", "Power"]
    yield "The robust report; calibrated / temperature 1.5", header, map(row, CASES)


def robust_power(name: str, repeats: int, seed: int) -> float:
    """On independent samples."""
    model, n = ALTERNATIVES[name]
    z, y = model.sample(np.random.default_rng([seed, n]), n, repeats)
    return share(
        torch.stack([robust_report(*x)["pvalue"] for x in zip(z.T, y.T, strict=True)]) <= 0.05
    )
