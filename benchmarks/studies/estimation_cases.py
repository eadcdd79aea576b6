"""The simulated models on which estimators of the squared calibration error are compared."""

import sys
from pathlib import Path

import numpy as np

from benchmarks.studies.scenarios import (
    DECILES,
    Model,
    among,
    beta,
    bfloat16,
    confidences,
    logistic,
    logits,
    power_law,
    temperature,
    uniform,
    wave,
)

sys.path.append(str(Path(__file__).parents[2] / "examples" / "paper"))
from curves import make_curves

MILD = "network, temperature 1.3"
WAVE = "wave, m = 100, c = 0.12"

# The last four are our fits to those networks' outputs, by the method of Roelofs et al. (2022).
MAIN = {
    name: Model(uniform(), curve) for name, curve in make_curves(np.random.default_rng(0)).items()
} | {
    WAVE: Model(uniform(0.2, 0.8), wave(100, 0.12)),
    "uniform, calibrated": Model(uniform()),
    "uniform, temperature 1.25": Model(uniform(), temperature(1.25)),
    "uniform, z + 0.05": Model(uniform(), lambda z: z + 0.05),
    "network, calibrated": Model(confidences(3, 3)),
    MILD: Model(confidences(3, 3), temperature(1.3)),
    "saturated network": Model(confidences(9, 5), temperature(2.5)),
    "underconfident network": Model(confidences(1.5, 1.5), temperature(0.7)),
    "ResNet-110, CIFAR-10": Model(beta(2.7752, 0.0478), logistic(-0.394, 0.361)),
    "DenseNet-40, CIFAR-10": Model(beta(2.110, 0.043), power_law(-0.304, 0.246)),
    "ResNet-110, CIFAR-100": Model(beta(1.356, 0.131), power_law(-0.104, 0.274)),
    "DenseNet-40, CIFAR-100": Model(beta(1.219, 0.096), logistic(-0.967, 0.338)),
}
TIED_AND_RARE = {
    "bfloat16, temperature 1.25": Model(bfloat16, temperature(1.25)),
    "deciles, calibrated": Model(DECILES),
    "deciles, temperature 1.5": Model(DECILES, temperature(1.5)),
    "two values, z²": Model(among(0.2, 0.9), np.square),
    "one value, z + 0.05": Model(among(0.3), lambda z: z + 0.05),
    "logits N(−4, 1.5²), calibrated": Model(logits(-4, 1.5)),
    "logits N(−4, 1.5²), temperature 1.3": Model(logits(-4, 1.5), temperature(1.3)),
    "logits N(−6, 1), 3z": Model(logits(-6, 1), lambda z: 3 * z),
    "logits N(−7, 3²), z/2": Model(logits(-7, 3), lambda z: z / 2),
}
# The known weak spot: nothing to find, and so few positives that a single bin is the best
# estimator.
NEARLY_EMPTY = {
    "logits N(−6, 1), calibrated": Model(logits(-6, 1)),
    "logits N(−7, 3²), calibrated": Model(logits(-7, 3)),
}
# Added once the estimator's constants were fixed, so these are a fair test of its error.
UNSEEN = {
    "Beta(2, 5), temperature 0.8": Model(beta(2, 5), temperature(0.8)),
    "Beta(.3, .7), calibrated": Model(beta(0.3, 0.7)),
    "Beta(.3, .7), z − z¹⁵/2": Model(beta(0.3, 0.7), lambda z: z - z**15 / 2),
    "logits N(1, 1), shifted by 0.3": Model(logits(1, 1), logistic(-0.3, 1)),
    "logits N(0, 4²), temperature 2": Model(logits(0, 4), temperature(2)),
    "logits N(−3, 1), temperature 1.2": Model(logits(-3, 1), temperature(1.2)),
    "confident network, temperature 1.6": Model(confidences(5, 4), temperature(1.6)),
    "uniform, z + 0.08 sin 6πz": Model(uniform(), lambda z: z + 0.08 * np.sin(6 * np.pi * z)),
    "wave, m = 10, c = 0.15": Model(uniform(0.2, 0.8), wave(10, 0.15)),
    "five values, temperature 1.4": Model(among(0.1, 0.4, 0.6, 0.9, 0.99), temperature(1.4)),
}
# The interval's weak spot: all the error lies in a few percent of the samples.
NARROW = {
    "Beta(.3, .7), z − z³⁰/2": Model(beta(0.3, 0.7), lambda z: z - z**30 / 2),
    "uniform, z − z⁴⁰/2": Model(uniform(), lambda z: z - z**40 / 2),
    "uniform, z + 0.3 (1 − z)³⁰": Model(uniform(), lambda z: z + 0.3 * (1 - z) ** 30),
    "uniform, a bump of 0.3 at z = 0.3": Model(
        uniform(), lambda z: z + 0.3 * np.exp(-(((z - 0.3) / 0.02) ** 2))
    ),
}
# A rare label that the model picks out well, so that a few dozen samples hold all the error.
RARE_LABELS = {
    "logits N(−9, 4²), too low": Model(logits(-9, 4), logistic(2, 1.45)),
    "logits N(−8, 4²), too high": Model(logits(-8, 4), logistic(-1.5, 0.9)),
    "Beta(.02, 1), temperature 2": Model(beta(0.02, 1), temperature(2)),
}
# Fixed before the interval was tuned, and not run until afterwards.
UNSEEN_RARE_LABELS = {
    "logits N(−7, 2.5²), too low": Model(logits(-7, 2.5), logistic(1.5, 1.2)),
    "logits N(−12, 6²), temperature 1.8": Model(logits(-12, 6), temperature(1.8)),
    "Beta(.03, 2), z/3": Model(beta(0.03, 2), lambda z: z / 3),
}
UNSEEN_NARROW = {
    "uniform, z + 0.4 (1 − z)⁶⁰": Model(uniform(), lambda z: z + 0.4 * (1 - z) ** 60),
    "network, a dip of 0.3 at z = 0.8": Model(
        confidences(3, 3), lambda z: z - 0.3 * np.exp(-(((z - 0.8) / 0.02) ** 2))
    ),
    "Beta(2, 2), z − z²⁰": Model(beta(2, 2), lambda z: z - z**20),
}
CASES = MAIN | TIED_AND_RARE | NEARLY_EMPTY | UNSEEN | NARROW | RARE_LABELS
CASES |= UNSEEN_RARE_LABELS | UNSEEN_NARROW
