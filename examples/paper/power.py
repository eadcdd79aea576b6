"""Type I error, power and running time of the rankECE and SKCE tests, with z ~ Beta(ρ, 1 - ρ)."""

import time
from collections.abc import Iterator
from functools import partial

import experiment
import numpy as np
import pandas as pd
from experiment import Array
from tqdm import tqdm

from torch_rankece.functional import calibration_test, skce_test

TESTS = {
    "Adaptive (default)": calibration_test,
    "rankECE asymptotic": partial(calibration_test, method="asymptotic"),
    "rankECE finite": partial(calibration_test, method="finite"),
    **{
        f"SKCE {estimator} {kernel}": partial(
            skce_test, estimator=estimator, kernel=kernel, n_resamples=100
        )
        for estimator in ("quadratic", "linear")
        for kernel in ("laplace", "gaussian")
    },
}
# Each with the ρ at which the paper varies n.
CURVES = {
    "Calibrated": (lambda z: z, 0.3),
    "z − z⁴": (lambda z: z - z**4, 0.15),
    "z − z¹⁵": (lambda z: z - z**15, 0.3),
    "z + ¼ sign(sin 10πz)": (lambda z: z + np.sign(np.sin(10 * np.pi * z)) / 4, 0.3),
}
LABELS = {"n": "Rejections at α = 0.05", "rho": "Rejections at α = 0.05", "time": "ms a test"}


def settings(quick: bool) -> Iterator[tuple[str, str, int, float, int]]:
    """The panel, the curve, n, ρ and the number of repetitions."""
    for curve, (_, rho) in CURVES.items():
        for n in [300] if quick else [25, 50, 100, 200, 500]:
            yield "n", curve, n, rho, 10 if quick else 200
        for other in [0.5] if quick else [0.1, 0.3, 0.5, 0.7, 0.9]:
            yield "rho", curve, 100, other, 2 if quick else 200
        for n in [100] if quick else [100, 1000, 10_000]:
            yield "time", curve, n, 0.5, 1 if quick else 20


def measure(test: str, z: Array, y: Array, timed: bool) -> float:
    """Milliseconds for one data set alone, or the share of the data sets that are rejected."""
    if not timed:
        pvalues = TESTS[test](z, y, **experiment.each_column(z)).pvalue
        return float((pvalues <= 0.05).double().mean())
    start = time.perf_counter()
    for column in range(z.shape[1]):
        TESTS[test](z[:, column], y[:, column])
    return 1e3 * (time.perf_counter() - start) / z.shape[1]


def main(argv: list[str] | None = None) -> None:
    args = experiment.parser(__doc__).parse_args(argv)
    rng, rows = np.random.default_rng(args.seed), []
    for panel, curve, n, rho, repeats in tqdm(list(settings(args.quick))):
        z = rng.beta(rho, 1 - rho, (n, repeats))
        y = rng.random(z.shape) < CURVES[curve][0](z)
        setting = {"panel": panel, "curve": curve, "n": n, "rho": rho, "repeats": repeats}
        rows += [setting | {"test": t, "value": measure(t, z, y, panel == "time")} for t in TESTS]

    table = pd.DataFrame(rows)
    figure, axes = experiment.panels(len(CURVES), 3)
    groups = table.groupby(["curve", "panel"], sort=False)
    for ax, ((curve, panel), part) in zip(axes, groups, strict=True):
        x, fixed = ("rho", "n = 100") if panel == "rho" else ("n", f"ρ = {part.rho.iloc[0]}")
        for test, line in part.groupby("test", sort=False):
            style = {"color": "black", "zorder": 3} if "default" in test else {}
            ax.plot(line[x], line.value, marker=".", label=test, **style)
        ax.set(title=f"{curve}, {fixed}", xlabel="ρ" if x == "rho" else x, ylabel=LABELS[panel])
        ax.set(
            xscale="log" if x == "n" else "linear", yscale="log" if panel == "time" else "linear"
        )
        ax.set_xticks(line[x], [f"{value:,}" for value in line[x]])
        ax.minorticks_off()
        if curve == "Calibrated" and panel != "time":
            ax.axhline(0.05, color="grey", linewidth=1)
    summary = table.pivot_table("value", ["panel", "curve", "n", "rho"], "test", sort=False)
    experiment.save(args.out, "power", figure, table, summary)


if __name__ == "__main__":
    main()
