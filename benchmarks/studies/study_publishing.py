"""The study of the L1 ECE's interval, and of the threshold from which a model should answer.

A population is a long list of predictions, each with its true probability. For real predictions
that is the label itself. Data sets are drawn from the list with replacement, so the truth is known.
"""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import expit

from benchmarks.markdown_table import Table
from benchmarks.real_data import data_sets
from torch_rankece._inputs.batch import BinaryProblems
from torch_rankece._state.exact import pack, tally_of
from torch_rankece._stats.binned_ece import l1_interval
from torch_rankece.functional import selective_report

BINS, RESAMPLES, LISTED = 15, 200, 200_000


class Population(NamedTuple):
    z: np.ndarray
    p: np.ndarray

    def draw(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        rows = rng.integers(len(self.z), size=n)
        return self.z[rows], rng.random(n) < self.p[rows]

    @property
    def ece(self) -> float:
        return np.abs(np.bincount(bin_of(self.z), self.p - self.z)).sum() / len(self.z)


def bin_of(z: np.ndarray) -> np.ndarray:
    return np.searchsorted(np.arange(1, BINS) / BINS, z, side="right")


def simulated() -> dict[str, Population]:
    x = np.random.default_rng(0).normal(size=LISTED)
    even, sure, rare = 2 * x, 2.5 * x + 4, x - 4
    logits = {  # the model's, and the true ones
        "Calibrated": (even, even),
        "Calibrated, mostly sure": (sure, sure),
        "Logits 1.05 times too large": (1.05 * even, even),
        "1.2 times": (1.2 * even, even),
        "1.5 times, mostly sure": (1.5 * sure, sure),
        "4 times": (4 * even, even),
        "Half as large": (even / 2, even),
        "Rare, half as often as predicted": (rare + 0.7, rare),
        "Rare, twice as often": (rare - 0.7, rare),
    }
    return {name: Population(*map(expit, pair)) for name, pair in logits.items()}


def borderline(max_risk: float) -> dict[str, Population]:
    """In these populations every threshold breaks the promise, and most do so only just."""
    z, risk = np.linspace(0.5, 1, LISTED), 1.001 * max_risk
    levels = np.arange(1, 41) / 40
    return {
        "The same risk throughout": Population(z, np.full(LISTED, 1 - risk)),
        "The same, in 40 ties": Population(levels, np.full(40, 1 - risk)),
        "40 ties, of twice that risk and of none": Population(
            levels, np.tile([1, 1 - 2 * risk], 20)
        ),
    }


def real(folder: Path) -> Iterator[tuple[str, Population]]:
    """Yield each model's top confidence, or a binary one's prediction, and whether it came true."""
    for name, (preds, target, options, cluster, _) in data_sets(folder):
        if cluster is None and "num_labels" not in options:
            if preds.ndim == 2:
                preds, answer = (preds.softmax(1) if options["from_logits"] else preds).max(1)
                target = answer == target
            yield name, Population(preds.double().clamp(0, 1).numpy(), target.double().numpy())


def coverages(population: Population, n: int, repeats: int, seed: int = 0) -> np.ndarray:
    """Return how often our interval and the percentile bootstrap's hold the population's ECE."""
    rng, truth, covered = np.random.default_rng(seed), population.ece, []
    # The rows of a data set are in random order, so one set of resamples serves all data sets.
    weights = rng.multinomial(n, np.full(n, 1 / n), RESAMPLES).astype(np.float32)
    for _ in range(repeats):
        z, y = population.draw(n, rng)
        keys = pack(BinaryProblems(torch.tensor(z)[None], torch.tensor(y)[None], None))
        ours = [float(end) for end in l1_interval(tally_of(keys), BINS, 0.95).values()]
        residuals = np.zeros((n, BINS), np.float32)
        residuals[np.arange(n), bin_of(z)] = y - z
        usual = np.quantile(np.abs(weights @ residuals).sum(1) / n, [0.025, 0.975])
        covered.append([low <= truth <= high for low, high in (ours, usual)])
    return np.mean(covered, 0)


def promises(
    population: Population, max_risk: float, n: int, repeats: int, seed: int = 0
) -> np.ndarray:
    """Return how often a threshold breaks its promise, and the population's share that it answers.

    The first row is of our threshold, and the second of the lowest that suits the data set itself.
    """
    rng, curve, found = np.random.default_rng(seed), Curve.of(*population), []
    for _ in range(repeats):
        z, y = population.draw(n, rng)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "AUROC")
            ours = selective_report(z, y, task="confidence", max_risk=max_risk)["threshold"]
        outcomes = (curve.at(x) for x in (float(ours), Curve.of(z, y).lowest(max_risk)))
        found.append([(risk > max_risk, coverage) for risk, coverage in outcomes])
    return np.mean(found, 0)


class Curve(NamedTuple):
    """The risk and the coverage at each threshold. The thresholds rise, and end with inf."""

    threshold: np.ndarray
    risk: np.ndarray
    coverage: np.ndarray

    @classmethod
    def of(cls, z: np.ndarray, p: np.ndarray) -> "Curve":
        values, tie = np.unique(z, return_inverse=True)
        answered, wrong = (np.bincount(tie, x)[::-1].cumsum()[::-1] for x in (None, 1.0 - p))
        risk, coverage = np.append(wrong / answered, 0), np.append(answered / len(z), 0)
        return cls(np.append(values, np.inf), risk, coverage)

    def at(self, threshold: float) -> tuple[float, float]:
        index = np.searchsorted(self.threshold, threshold)
        return self.risk[index], self.coverage[index]

    def lowest(self, max_risk: float) -> float:
        return self.threshold[np.argmax(self.risk <= max_risk)]


def interval_table(populations: dict[str, Population], repeats: int, seed: int) -> Table:
    sizes = 200, 2000, 20_000

    def row(name: str, x: Population) -> list[str]:
        cells = ("{:.1%} / {:.0%}".format(*coverages(x, n, repeats, seed)) for n in sizes)
        return [name, f"{x.ece:.1%}", *cells]

    header = ["Population", "Its ECE", *(f"n = {n:,}" for n in sizes)]
    title = "Coverage of the L1 ECE's 95% interval / of the percentile bootstrap's"
    return title, header, (row(*x) for x in populations.items())


def promise_table(cases: list[tuple[str, Population, float]], repeats: int, seed: int) -> Table:
    def row(name: str, x: Population, max_risk: float) -> list[str]:
        small, large = (promises(x, max_risk, n, repeats, seed) for n in (500, 5000))
        broken = (f"{small[i, 0]:.1%} / {large[i, 0]:.1%}" for i in (0, 1))
        answered = f"{small[0, 1]:.0%} / {large[0, 1]:.0%}"
        return [name, f"{max_risk:g}", *broken, answered, f"{possible(x, max_risk):.0%}"]

    header = ["Answers", "`max_risk`", "Broken", "Broken by the usual", "Answered", "Possible"]
    return "The threshold's promise, at n = 500 / 5,000", header, (row(*x) for x in cases)


def possible(population: Population, max_risk: float) -> float:
    curve = Curve.of(*population)
    return curve.at(curve.lowest(max_risk))[1]


def simulated_tables(repeats: int, seed: int) -> Iterator[Table]:
    yield interval_table(simulated(), repeats, seed)
    yield promise_table(
        [(*x, risk) for risk in (0.05, 0.3) for x in borderline(risk).items()], repeats, seed
    )


def real_tables(folder: Path, repeats: int, seed: int) -> Iterator[Table]:
    """A promise is tried where a tenth of the answers or more could keep it, but not all."""
    populations = dict(real(folder))
    yield interval_table(populations, repeats, seed)
    cases = [(*x, risk) for x in populations.items() for risk in (0.05, 0.3)]
    yield promise_table([x for x in cases if 0.1 <= possible(*x[1:]) < 1], repeats, seed)
