"""The study of the multiscale estimate, its interval, and the comparison of two models."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit, softmax
from scipy.stats import gmean

from benchmarks.markdown_table import Table
from benchmarks.studies.binned_rivals import RIVALS, columnwise
from benchmarks.studies.estimation_cases import (
    CASES,
    MAIN,
    NARROW,
    NEARLY_EMPTY,
    RARE_LABELS,
    TIED_AND_RARE,
    UNSEEN,
    UNSEEN_NARROW,
    UNSEEN_RARE_LABELS,
)
from benchmarks.studies.scenarios import Array, Model, confidences, effort_for, logits, uniform
from torch_rankece.functional import (
    calibration_report,
    compare_calibration,
    multiscale_ece,
    multiscale_ece_interval,
    rank_ece,
)

SIZES = (1000, 10_000)
true_error = cache(Model.error)


def each(z: Array) -> dict[str, object]:
    return {"task": "multilabel", "num_labels": z.shape[1], "average": None}


def assess(name: str, n: int, repeats: int, seed: int = 0) -> dict[str, float]:
    """Each estimator's RMSE over that of the best rival; and the interval's coverage and width."""
    truth = true_error(CASES[name], effort_for(repeats))
    z, y = CASES[name].sample(np.random.default_rng([seed, n]), n, repeats)
    report = {key: x.numpy() for key, x in calibration_report(z, y, **each(z)).items()}
    estimates = {key: rival(z, y) for key, rival in RIVALS.items()}
    estimates["Multiscale"] = report["multiscale_ece"]
    rmse = {key: np.sqrt(np.mean((x - truth) ** 2)) for key, x in estimates.items()}
    low, high = report["multiscale_ece_low"], report["multiscale_ece_high"]
    return {key: x / min(rmse[rival] for rival in RIVALS) for key, x in rmse.items()} | {
        "coverage": np.mean((low <= truth) & (truth <= high)),
        "width": np.mean(high - low) / np.mean(report["rank_ece_high"] - report["rank_ece_low"]),
        "detected": np.mean(report["pvalue"] <= 0.05),
    }


def interval_figures(name: str, n: int, repeats: int, seed: int = 0) -> tuple[float, float]:
    """The interval's coverage, and its mean width."""
    truth = true_error(CASES[name], effort_for(repeats))
    z, y = CASES[name].sample(np.random.default_rng([seed, n]), n, repeats)
    low, high = (x.numpy() for x in multiscale_ece_interval(z, y, **each(z)))
    return float(np.mean((low <= truth) & (truth <= high))), float(np.mean(high - low))


def estimate_tables(repeats: int, seed: int) -> Iterator[Table]:
    found = {(name, n): assess(name, n, repeats, seed) for name in CASES for n in SIZES}
    groups = {
        "The 21 main cases": list(MAIN),
        "Tied and rare": list(TIED_AND_RARE),
        "Not tuned on": list(UNSEEN),
        "Calibrated and very rare": list(NEARLY_EMPTY),
        "Narrow errors": list(NARROW),
    }
    columns = ["Multiscale", *RIVALS]

    def summary(names: list[str], column: str) -> str:
        ratios = [found[name, n][column] for name in names for n in SIZES]
        return f"{gmean(ratios):.2f} ({max(ratios):.1f})"

    rows = [[group, *(summary(names, x) for x in columns)] for group, names in groups.items()]
    yield "RMSE over the best fixed estimator's: geometric mean (worst)", ["Cases", *columns], rows
    styles = {"Multiscale": "{:.2f}", "detected": "{:.0%}", "coverage": "{:.1%}", "width": "{:.2f}"}
    rows = [
        [
            name,
            *(
                " / ".join(style.format(found[name, n][key]) for n in SIZES)
                for key, style in styles.items()
            ),
        ]
        for name in CASES
    ]
    header = ["Case", "Relative RMSE", "The test rejects", "Coverage", "Width over rankECE's"]
    yield "Each case at n = 1,000 / 10,000", header, rows
    yield coverage_table(repeats, seed)


def coverage_table(repeats: int, seed: int) -> Table:
    sizes = 500, 1000, 2000, 3000, 5000
    rows = (
        [
            name + " †" * (name in UNSEEN_NARROW | UNSEEN_RARE_LABELS),
            *(f"{interval_figures(name, n, repeats, seed)[0]:.1%}" for n in sizes),
        ]
        for name in NARROW | UNSEEN_NARROW | RARE_LABELS | UNSEEN_RARE_LABELS
    )
    return (
        "Coverage of narrow errors and rare labels",
        ["Case", *(f"n = {n:,}" for n in sizes)],
        rows,
    )


def classwise_share(scale: float, t: float, repeats: int, seed: int = 0) -> float:
    """The mean macro average over the true one, for 100 classes and 2,000 samples."""
    rng = np.random.default_rng(seed)

    def draw(n: int) -> tuple[Array, Array]:
        scores = scale * rng.normal(size=(n, 100))
        return softmax(scores, axis=1), softmax(scores / t, axis=1)

    z, p = (x.ravel() for x in draw(40_000))  # the classes are alike, so they can be pooled
    cell = (200 * np.sqrt(z)).astype(int)
    truth = np.sum(np.bincount(cell, p - z) ** 2 / np.bincount(cell).clip(1)) / len(z)
    options = {"task": "multiclass", "num_classes": 100, "mode": "classwise"}
    found = []
    for _ in range(repeats):
        z, p = draw(2000)
        found.append(multiscale_ece(z, (p.cumsum(1) < rng.random((2000, 1))).sum(1), **options))
    return float(np.mean(found) / truth)


def classwise_tables(repeats: int, seed: int) -> Iterator[Table]:
    cases = (4, 1.5), (8, 2), (3, 0.7), (5, 1.4), (10, 1.6), (2.5, 1.3)
    rows = ([str(s), str(t), f"{classwise_share(s, t, repeats, seed):.2f}"] for s, t in cases)
    yield (
        "Classwise: 100 classes, 2,000 samples",
        ["Logits' deviation", "Temperature", "Share found"],
        rows,
    )


# The true probabilities, and the (intercept, slope) by which each model distorts their logits.
# A slope of None is set so that b's error equals a's.
PAIRS = {
    "Both calibrated, on different features": (logits(0, 2), (0, 1), (0, 1), True),
    "Both sharpened by 1.3, on different features": (logits(0, 2), (0, 1.3), (0, 1.3), True),
    "Sharpened by 1.3, and equally softened": (confidences(3, 3), (0, 1.3), (0, None), False),
    "Shifted by 0.3, and equally softened": (uniform(), (0.3, 1), (0, None), False),
    "Sharpened by 1.3, and by 1.2": (logits(0, 2), (0, 1.3), (0, 1.2), False),
    "Sharpened by 1.5, and calibrated": (confidences(3, 3), (0, 1.5), (0, 1), False),
}


def compare(name: str, n: int, repeats: int, seed: int = 0) -> tuple[float, float]:
    """The shares of comparisons that reject at 0.05, and that cover the true difference."""
    draw, a, b, apart = PAIRS[name]
    rng = np.random.default_rng([seed, n])

    def distorted(p: Array, intercept: float, slope: float) -> Array:
        return expit(intercept + slope * logit(p))

    many = draw(rng, (500_000,))

    def error(*distortion: float) -> float:
        return np.mean((distorted(many, *distortion) - many) ** 2)

    b = b[0], b[1] or brentq(lambda slope: error(b[0], slope) - error(*a), 0.2, 1)
    p = draw(rng, (n, repeats))
    y, other = rng.random(p.shape) < p, p
    if apart:  # given y, each logit is N(±2, 2²), which makes either one calibrated
        y = rng.random(p.shape) < 0.5
        shared = rng.normal(size=p.shape)
        p, other = (
            expit(4 * y - 2 + 2 * (0.8 * shared + 0.6 * rng.normal(size=p.shape))) for _ in "ab"
        )
    result = compare_calibration(distorted(p, *a), distorted(other, *b), y, **each(p))
    truth = error(*a) - error(*b)
    covered = (result.low <= truth) & (truth <= result.high)
    return float((result.pvalue <= 0.05).double().mean()), float(covered.double().mean())


def comparison_tables(repeats: int, seed: int) -> Iterator[Table]:
    rows = (
        [name, *("{:.1%} / {:.1%}".format(*compare(name, n, repeats, seed)) for n in (500, 5000))]
        for name in PAIRS
    )
    yield (
        "compare_calibration: rejected / covered",
        ["Models a and b", "n = 500", "n = 5,000"],
        rows,
    )


def imagenet_order(path: Path, repeats: int, seed: int = 0) -> dict[str, float]:
    """How often the file's first model seems worse calibrated than its second, on 2,000 images."""
    data, rng = np.load(path), np.random.default_rng(seed)
    rows = np.stack(
        [rng.choice(len(data["preds"]), 2000, replace=False) for _ in range(repeats)], 1
    )
    (za, ya), (zb, yb) = ((data["preds"][rows, i], data["target"][rows, i]) for i in (0, 1))
    found = {
        f.__name__: columnwise(f, za, ya) > columnwise(f, zb, yb)
        for f in (rank_ece, multiscale_ece)
    }
    paired = compare_calibration(za, zb, ya, target_b=yb, **each(za))
    found["compare_calibration"] = paired.difference.numpy() > 0
    return {name: float(np.mean(worse)) for name, worse in found.items()}


def imagenet_tables(path: Path, repeats: int, seed: int) -> Iterator[Table]:
    found = imagenet_order(path, repeats, seed)
    title = "DenseNet-161 above Inception v3, on 2,000 ImageNet images"
    yield title, [f"`{name}`" for name in found], [[f"{x:.1%}" for x in found.values()]]
