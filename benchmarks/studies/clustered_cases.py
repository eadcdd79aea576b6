"""Simulated data whose entries are dependent or weighted."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import expit, ndtr

from benchmarks.studies.scenarios import Array, Curve, Draw, logits

# From a generator and E[y | z], the arguments of robust_report.
Case = Callable[[np.random.Generator, Curve], dict[str, Any]]
SIDE = 16


def field(rng: np.random.Generator, images: int, shared: float) -> Array:
    """Standard normal pixels, smooth within an image, with `shared` of their variance in common."""
    smooth = gaussian_filter(rng.normal(size=(images, SIDE, SIDE)), (0, 2, 2), mode="wrap")
    smooth *= 2 * 2 * np.sqrt(np.pi)  # undoes the filter's shrinking
    return np.sqrt(shared) * rng.normal(size=(images, 1, 1)) + np.sqrt(1 - shared) * smooth


def images(count: int, mean: float = -1, decimals: int | None = None, shared: float = 0.3) -> Case:
    def draw(rng: np.random.Generator, curve: Curve) -> dict[str, Any]:
        z = expit(mean + 2 * field(rng, count, 0.2))
        z = z if decimals is None else z.round(decimals).clip(0.02, 0.98)
        return {"preds": z, "target": ndtr(field(rng, count, shared)) < curve(z)}

    return draw


def visits(patients: int, tied: bool = False) -> Case:
    """From 1 to some 50 visits each. A patient's risk and luck both persist."""

    def draw(rng: np.random.Generator, curve: Curve) -> dict[str, Any]:
        patient = np.repeat(
            np.arange(patients), np.ceil(rng.lognormal(1.2, 0.9, patients)).astype(int)
        )
        risk, luck = (
            0.9 * rng.normal(size=patients)[patient] + 0.19**0.5 * rng.normal(size=len(patient))
            for _ in range(2)
        )
        z = expit(-1 + 1.5 * risk)
        z = np.floor(5 * z) / 5 + 0.1 if tied else z
        ids = rng.integers(-(2**63), 2**63, patients)[patient]
        return {"preds": z, "target": ndtr(luck) < curve(z), "cluster": ids}

    return draw


def thinned(n: int, keep: float) -> Case:
    """Only a share of the negatives is kept, and weighted up."""

    def draw(rng: np.random.Generator, curve: Curve) -> dict[str, Any]:
        z = expit(rng.normal(-4, 1.5, n))
        y = rng.random(n) < curve(z)
        kept = y | (rng.random(n) < keep)
        return {
            "preds": z[kept],
            "target": y[kept],
            "sample_weight": np.where(y, 1, 1 / keep)[kept],
        }

    return draw


def reweighted(n: int) -> Case:
    """Importance weights that vary widely, and with the prediction."""

    def draw(rng: np.random.Generator, curve: Curve) -> dict[str, Any]:
        score = rng.normal(size=n)
        z, weight = expit(1.5 * score), np.exp(0.5 * score + rng.normal(size=n))
        return {"preds": z, "target": rng.random(n) < curve(z), "sample_weight": weight}

    return draw


def sequences(count: int) -> Case:
    """The confidence in each of 10 to 200 tokens. Some sequences are harder than they seem."""

    def draw(rng: np.random.Generator, curve: Curve) -> dict[str, Any]:
        sequence = np.repeat(np.arange(count), rng.integers(10, 201, count))
        ease, luck = (
            0.4 * rng.normal(size=count)[sequence] + 0.84**0.5 * rng.normal(size=len(sequence))
            for _ in range(2)
        )
        z = expit(0.5 + 2.5 * ease)
        return {"preds": z, "target": ndtr(luck) < curve(z), "cluster": sequence}

    return draw


def games(count: int) -> Case:
    """Forty forecasts that drift during each game, all of which meet the same luck."""

    def draw(rng: np.random.Generator, curve: Curve) -> dict[str, Any]:
        z = expit(rng.normal(size=(count, 1)) + 0.3 * rng.normal(size=(count, 40)).cumsum(1))
        return {"preds": z, "target": rng.random((count, 1)) < curve(z)}

    return draw


def each_cluster_alike(case: Case) -> Case:
    """Weighted so that every cluster counts the same."""

    def draw(rng: np.random.Generator, curve: Curve) -> dict[str, Any]:
        data = case(rng, curve)
        _, cluster, size = np.unique(data["cluster"], return_inverse=True, return_counts=True)
        return data | {"sample_weight": 1 / size[cluster]}

    return draw


def independent(n: int, predictions: Draw) -> Case:
    def draw(rng: np.random.Generator, curve: Curve) -> dict[str, Any]:
        z = predictions(rng, (n,))
        return {"preds": z, "target": rng.random(n) < curve(z)}

    return draw


TUNED = {
    "30 images": images(30),
    "150 images": images(150),
    "1,000 images": images(1000),
    "30 images, 1% positives": images(30, mean=-6.5),
    "150 images, 1% positives": images(150, mean=-6.5),
    "30 images, 1% positives, strongly dependent": images(30, mean=-6.5, shared=0.8),
    "60 images, tied at tenths": images(60, decimals=1),
    "50 patients": visits(50),
    "400 patients": visits(400),
    "400 patients, five values": visits(400, tied=True),
    "5,000 samples, 10% of negatives kept": thinned(5000, 0.1),
    "50,000 samples, 2% of negatives kept": thinned(50_000, 0.02),
    "2,000 samples, lognormal weights": reweighted(2000),
}
# Fixed before the test and the interval were tuned, and not run until afterwards.
UNSEEN = {
    "24 images, mostly positive": images(24, mean=3, shared=0.5),
    "70 images, 3% positives": images(70, mean=-5, shared=0.6),
    "40 sequences": sequences(40),
    "60 games": games(60),
    "120 patients, weighted alike": each_cluster_alike(visits(120)),
    "600 samples, 3% positives": independent(600, logits(-6, 3)),
}
CASES = TUNED | UNSEEN
# Each name starts with its number of units.
MANY_UNITS = [name for name in CASES if int(name.split()[0].replace(",", "")) >= 100]
