"""Simulated data whose entries are dependent or weighted."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scenarios import Array, Curve
from scipy.ndimage import gaussian_filter
from scipy.special import expit, ndtr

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


CASES = {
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
