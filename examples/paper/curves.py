"""rankECE against binned ECE on the paper's nine curves E[y | z], with z uniform."""

from collections.abc import Callable
from itertools import product

import experiment
import numpy as np
import pandas as pd
from experiment import Array
from tqdm import tqdm


def spikes(z: Array) -> Array:
    centres = enumerate(np.linspace(0.01, 0.99, 10))
    return z + sum(0.3 * (-1) ** i * np.exp(-((z - c) ** 2) / (2 * 0.02**2)) for i, c in centres)


def weierstrass(z: Array) -> Array:
    return 0.15 + 0.5 * z + 0.25 * sum(np.cos(3**k * np.pi * z) / 2**k for k in range(10))


def make_curves(rng: np.random.Generator) -> dict[str, Callable[[Array], Array]]:
    """The curves, before they are clipped to [0, 1]."""
    fourier = [(2 * np.pi * k, *rng.normal(0, 1 / k, 2)) for k in range(1, 11)]
    return {
        "Quadratic": lambda z: 0.8 * z**2 - 0.2 * z + 0.2,
        "Spikes": spikes,
        "Increasing frequency": lambda z: 0.15 + 0.7 * z + 0.5 * np.sin(40 * np.pi * z**2),
        "Linear": lambda z: 0.5 * z + 0.3,
        "Staircase": lambda z: np.floor(10 * z) / 11 + 0.05,
        "Gaussian": lambda z: np.exp(-2 * (z - 0.5) ** 2) / np.sqrt(np.pi / 2),
        "Sawtooth": lambda z: 0.75 * (10 * z % 1 + 0.1),
        "Random Fourier": lambda z: (
            0.5 + 0.25 * sum(a * np.sin(w * z) + b * np.cos(w * z) for w, a, b in fourier)
        ),
        "Weierstrass": weierstrass,
    }


def main(argv: list[str] | None = None) -> None:
    args = experiment.parser(__doc__).parse_args(argv)
    sizes, repeats = ([100, 300, 1000, 3000, 10_000, 30_000], 100)
    if args.quick:
        sizes, repeats = [100, 3000], 20
    rng = np.random.default_rng(args.seed)
    curves, grid = make_curves(rng), (np.arange(500_000) + 0.5) / 500_000
    truths = {name: np.mean((g(grid).clip(0, 1) - grid) ** 2) for name, g in curves.items()}

    rows = []
    for name, n in tqdm(list(product(curves, sizes))):
        z = rng.random((n, repeats))
        y = rng.random(z.shape) < curves[name](z)
        found = experiment.ratios(z, y, truths[name], experiment.paper_bins(n))
        rows += [{"curve": name, "true_error": truths[name], "n": n, **row} for row in found]

    table = pd.DataFrame(rows)
    figure, axes = experiment.panels(3, 3)
    for ax, name in zip(axes, curves, strict=True):
        experiment.draw_ratios(ax, table[table.curve == name], "n", name)
    summary = table.pivot_table("ratio", ["curve", "n"], "estimator", sort=False)
    experiment.save(args.out, "curves", figure, table, summary)


if __name__ == "__main__":
    main()
