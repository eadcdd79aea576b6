"""The study of the robust report, and of the robust comparison of two models."""

import warnings
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
import torch
from scipy.special import expit, logit
from torch import Tensor

from benchmarks.markdown_table import Table
from benchmarks.studies.clustered_cases import CASES, MANY_UNITS, UNSEEN
from benchmarks.studies.estimation_cases import CASES as MODELS
from benchmarks.studies.estimation_cases import (
    NARROW,
    RARE_LABELS,
    UNSEEN_NARROW,
    UNSEEN_RARE_LABELS,
)
from benchmarks.studies.scenarios import (
    ALTERNATIVES,
    Array,
    Curve,
    calibrated,
    effort_for,
    logistic,
    temperature,
)
from benchmarks.studies.study_estimates import true_error as model_error
from torch_rankece.functional import calibration_test, compare_calibration, robust_report

CURVES = {
    "Overconfident": temperature(1.5),
    "Underconfident": temperature(1 / 1.5),
    "Shifted": logistic(0.5, 1),
}
Distortion = Callable[[np.random.Generator, Array], Array]  # from true probabilities to predictions


def distorted(intercept: float, slope: float, noise: float = 0) -> Distortion:
    return lambda rng, p: expit(intercept + slope * logit(p) + noise * rng.normal(size=p.shape))


PAIRS = {
    "Sharpened by 1.5, and calibrated": (distorted(0, 1.5), distorted(0, 1)),
    "Sharpened by 1.3, and softened by 1.25": (distorted(0, 1.3), distorted(0, 0.8)),
    "Shifted by 0.5, and noisy": (distorted(0.5, 1), distorted(0, 1, noise=0.7)),
}


def weights(data: dict[str, Any]) -> Array:
    return data.get("sample_weight", np.ones_like(data["preds"]))


@cache
def true_error(name: str, curve: Curve, effort: float) -> float:
    rng, sums = np.random.default_rng(0), np.zeros(2)
    while sums[1] < effort * 3e6 and curve is not calibrated:
        data = CASES[name](rng, curve)
        z, weight = data["preds"], weights(data)
        sums += np.sum(weight * (curve(z) - z) ** 2), weight.sum()
    return sums[0] / max(sums[1], 1)


def reports(data: Iterator[dict[str, Any]], truth: float) -> dict[str, Tensor]:
    """Each data set's report, and whether its interval covers the true error."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Too few independent units")
        each = [robust_report(**x) for x in data]
    found = {key: torch.stack([report[key] for report in each]) for key in each[0]}
    covered = (found["multiscale_ece_low"] <= truth) & (truth <= found["multiscale_ece_high"])
    return found | {"covered": covered}


def simulate(name: str, curve: Curve, repeats: int, seed: int = 0) -> dict[str, Tensor]:
    rng = np.random.default_rng(seed)
    truth = true_error(name, curve, effort_for(repeats))
    return reports((CASES[name](rng, curve) for _ in range(repeats)), truth)


def independent_coverage(name: str, n: int, repeats: int, seed: int = 0) -> float:
    """Of the robust interval, on a case of the estimators' study."""
    z, y = MODELS[name].sample(np.random.default_rng([seed, n]), n, repeats)
    data = ({"preds": preds, "target": target} for preds, target in zip(z.T, y.T, strict=True))
    return share(reports(data, model_error(MODELS[name], effort_for(repeats)))["covered"])


@cache
def true_errors(name: str, pair: str, effort: float) -> list[float]:
    """Of both models, from the mean true probability in each of many narrow bins."""
    rng, p, weight = np.random.default_rng(0), [], []
    while sum(map(len, p)) < effort * 2e6:
        data = CASES[name](rng, calibrated)
        p.append(data["preds"].ravel())
        weight.append(weights(data).ravel())
    p, weight = np.concatenate(p), np.concatenate(weight)
    found = []
    for distortion in PAIRS[pair]:
        z = distortion(rng, p)
        cell = (200 * np.arcsin(np.sqrt(z))).astype(int)
        gap, size = np.bincount(cell, weight * (p - z)), np.bincount(cell, weight)
        found.append(np.sum(gap[size > 0] ** 2 / size[size > 0]) / size.sum())
    return found


def compare(name: str, pair: str, repeats: int, seed: int = 0) -> tuple[float, float]:
    """The shares of robust comparisons that reject at 0.05, and that cover the true difference."""
    rng, found = np.random.default_rng(seed), []
    truth = np.subtract(*true_errors(name, pair, effort_for(repeats)))
    for _ in range(repeats):
        data = CASES[name](rng, calibrated)
        p = data.pop("preds")
        a, b = (distortion(rng, p) for distortion in PAIRS[pair])
        result = compare_calibration(a, b, **data, robust=True)
        found.append([bool(result.pvalue <= 0.05), bool(result.low <= truth <= result.high)])
    rejected, covered = np.mean(found, axis=0)
    return rejected, covered


def share(flags: Tensor) -> float:
    return float(flags.double().mean())


def default_alarms(name: str, repeats: int, seed: int) -> float:
    """Of the default test, which knows neither clusters nor weights."""
    rng = np.random.default_rng(seed)
    data = (CASES[name](rng, calibrated) for _ in range(repeats))
    tests = (calibration_test(x["preds"].ravel(), x["target"].ravel()) for x in data)
    return share(torch.stack([test.pvalue for test in tests]) <= 0.05)


def robust_tables(repeats: int, seed: int) -> Iterator[Table]:
    """False alarms get all the repeats, and power and coverage a fifth of them."""
    fewer = max(repeats // 5, 1)

    def label(name: str) -> str:
        return name + " †" * (name in UNSEEN | UNSEEN_RARE_LABELS | UNSEEN_NARROW)

    def row(name: str) -> list[str]:
        null = simulate(name, calibrated, repeats, seed)
        others = [simulate(name, curve, fewer, seed) for curve in CURVES.values()]
        return [
            label(name),
            f"{default_alarms(name, max(repeats // 10, 1), seed):.0%}",
            " / ".join(f"{share(null['pvalue'] <= alpha):.1%}" for alpha in (0.05, 0.01)),
            " / ".join(f"{share(x['pvalue'] <= 0.05):.0%}" for x in others),
            f"{min(share(x['covered']) for x in others):.1%}",
        ]

    header = ["Data", "Default test", "False alarms at 0.05 / 0.01", "Power", "Least coverage"]
    yield f"The robust report; power: {' / '.join(CURVES)}", header, map(row, CASES)

    sizes = dict.fromkeys(RARE_LABELS | UNSEEN_RARE_LABELS, 1000)
    sizes |= dict.fromkeys(NARROW | UNSEEN_NARROW, 3000)
    rows = (
        [label(name), f"{n:,}", f"{independent_coverage(name, n, fewer, seed):.1%}"]
        for name, n in sizes.items()
    )
    yield "The robust interval on independent samples", ["Case", "n", "Coverage"], rows

    rows = (
        [label(name), *("{:.0%} / {:.1%}".format(*compare(name, x, fewer, seed)) for x in PAIRS)]
        for name in MANY_UNITS
    )
    yield "compare_calibration, robust: rejected / covered", ["Data", *PAIRS], rows


def robust_power(name: str, repeats: int, seed: int) -> float:
    """On independent samples."""
    model, n = ALTERNATIVES[name]
    z, y = model.sample(np.random.default_rng([seed, n]), n, repeats)
    return share(
        torch.stack([robust_report(*x)["pvalue"] for x in zip(z.T, y.T, strict=True)]) <= 0.05
    )
