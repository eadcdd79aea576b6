"""The simulated models behind the study of level, power and coverage."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

Array = NDArray[np.float64]
Draw = Callable[[np.random.Generator, tuple[int, ...]], Array]
Curve = Callable[[Array], Array]


def uniform(low: float = 0, high: float = 1) -> Draw:
    return lambda rng, shape: rng.uniform(low, high, shape)


def beta(a: float, b: float) -> Draw:
    return lambda rng, shape: rng.beta(a, b, shape)


def logits(mean: float, deviation: float) -> Draw:
    return lambda rng, shape: expit(rng.normal(mean, deviation, shape))


def confidences(mean: float, deviation: float) -> Draw:
    return lambda rng, shape: expit(np.abs(rng.normal(mean, deviation, shape)))


def among(*values: float) -> Draw:
    return lambda rng, shape: rng.choice(values, shape)


def bfloat16(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    mantissa, exponent = np.frexp(rng.random(shape))
    return np.ldexp(np.round(mantissa * 256) / 256, exponent)


def calibrated(z: Array) -> Array:
    return z


def temperature(t: float) -> Curve:
    return lambda z: expit(logit(z) / t)


def logistic(intercept: float, slope: float) -> Curve:
    return lambda z: expit(intercept + slope * logit(z))


def power_law(intercept: float, slope: float) -> Curve:
    return lambda z: 1 - np.exp(intercept) * (1 - z) ** slope


def wave(m: int, c: float) -> Curve:
    return lambda z: z + c * np.sign(np.sin(2 * np.pi * m * (z - 0.2) / 0.6))


def effort_for(repeats: int) -> float:
    """The share of draws to spend on a true value. A trial run needs no exact one."""
    return 1 if repeats >= 10 else 0.01


@dataclass(frozen=True)
class Model:
    """Predictions z from `draw`, and labels with E[y | z] = curve(z)."""

    draw: Draw
    curve: Curve = calibrated

    def sample(self, rng: np.random.Generator, n: int, repeats: int) -> tuple[Array, Array]:
        """One data set a column."""
        z = self.draw(rng, (n, repeats))
        return z, (rng.random(z.shape) < self.curve(z)).astype(np.float64)

    def error(self, effort: float = 1) -> float:
        """The true squared calibration error, to about a part in a thousand at full effort."""
        z = self.draw(np.random.default_rng(0), (int(effort * 4_000_000),))
        return float(np.mean((self.curve(z).clip(0, 1) - z) ** 2))


DECILES = among(*np.arange(0.05, 1, 0.1))

NULLS = {
    "uniform": Model(uniform()),
    "Beta(.3, .7)": Model(beta(0.3, 0.7)),
    "logits N(9, 2.5²)": Model(logits(9, 2.5)),
    "logits N(−6, 1)": Model(logits(-6, 1)),
    "bfloat16": Model(bfloat16),
    "deciles": Model(DECILES),
    "two values": Model(among(0.2, 0.9)),
    "one value": Model(among(0.3)),
}

# Each with its n.
ALTERNATIVES = {
    "uniform, temperature 1.25": (Model(uniform(), temperature(1.25)), 2000),
    "logits N(3, 2²), temperature 1.15": (Model(logits(3, 2), temperature(1.15)), 2000),
    "uniform, z + 0.03": (Model(uniform(), lambda z: z + 0.03), 2000),
    "Beta(.15, .85), z − z⁴": (Model(beta(0.15, 0.85), lambda z: z - z**4), 100),
    "Beta(.3, .7), z − z¹⁵": (Model(beta(0.3, 0.7), lambda z: z - z**15), 100),
    "Beta(.3, .7), z + ¼ sign(sin 10πz)": (
        Model(beta(0.3, 0.7), lambda z: z + np.sign(np.sin(10 * np.pi * z)) / 4),
        100,
    ),
    "wave, m = 100, c = 0.12": (Model(uniform(0.2, 0.8), wave(100, 0.12)), 2000),
    "wave, m = 400, c = 0.2": (Model(uniform(0.2, 0.8), wave(400, 0.2)), 2000),
    "logits N(−4, 1.5²), temperature 1/1.5": (Model(logits(-4, 1.5), temperature(1 / 1.5)), 300),
}

PREDICTIONS = {
    "uniform": uniform(),
    "Beta(.3, .7)": beta(0.3, 0.7),
    "logits N(3, 2²)": logits(3, 2),
    "logits N(−6, 1)": logits(-6, 1),
    "bfloat16 (ties)": bfloat16,
    "deciles (ties)": DECILES,
    "two values (ties)": among(0.2, 0.9),
    "one value (ties)": among(0.3),
}
CURVES = {
    "calibrated": calibrated,
    "temperature 1.1": temperature(1.1),
    "temperature 1.5": temperature(1.5),
    "z²": np.square,
}
