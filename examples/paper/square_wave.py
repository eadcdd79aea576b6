"""The paper's square wave of m periods, which bins average away, with its bounds."""

import experiment
import numpy as np
import pandas as pd
from tqdm import tqdm

C = 0.2  # the height of the wave; the true squared error is C²


def main(argv: list[str] | None = None) -> None:
    args = experiment.parser(__doc__).parse_args(argv)
    periods = [1, 3, 10, 30, 100, 200, 400, 700, 1000, 2000, 4000, 10_000]
    sizes, repeats = [50, 100, 200, 500, 1000, 2000, 5000, 10_000, 20_000], 50
    if args.quick:
        periods, sizes, repeats = [10, 100, 10_000], [200, 5000], 20
    settings = [("m", m, 2000) for m in periods] + [("n", 100, n) for n in sizes]

    rng, rows = np.random.default_rng(args.seed), []
    for varied, m, n in tqdm(settings):
        x = rng.random((n, repeats))
        z = C + (1 - 2 * C) * x
        y = rng.random(x.shape) < z + C * np.sign(np.sin(2 * np.pi * m * x))
        setting = {
            "varied": varied,
            "m": m,
            "n": n,
            # Bounds on the population's values, as ratios to C².
            "rank_lower": max(1 - (4 * m * C + 1) / (n * C**2), 0),
            "rank_upper": min(1, (n - 1) ** 2 / (2 * m**2)),
            "ten_bins_upper": min(10 / m, 1),
        }
        bins = {"K = 10": 10, "K = √n": "sqrt", "K = n/10": n // 10}
        rows += [setting | row for row in experiment.ratios(z, y, C**2, bins)]

    table = pd.DataFrame(rows)
    figure, axes = experiment.panels(1, 2)
    figure.set_size_inches(10, 4.2)
    for ax, varied, title in zip(axes, "mn", ("n = 2,000", "m = 100"), strict=True):
        part = table[table.varied == varied]
        experiment.draw_ratios(ax, part, varied, title)
        x, lower, upper = part[varied], part.rank_lower, part.rank_upper
        ax.fill_between(x, lower, upper, color="black", alpha=0.1, label="rankECE's bounds")
        ax.plot(x, part.ten_bins_upper, "--", color="C0", label="Bound for K = 10")
    summary = table.pivot_table("ratio", ["varied", "m", "n"], "estimator", sort=False)
    experiment.save(args.out, "square_wave", figure, table, summary)


if __name__ == "__main__":
    main()
