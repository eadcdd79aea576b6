"""What the paper's experiments share: arguments, the estimators, and writing the results."""

import argparse
import io
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from torch_rankece.functional import binned_ece, rank_ece

Array = NDArray[np.float64]


def parser(description: str | None) -> argparse.ArgumentParser:
    if isinstance(sys.stdout, io.TextIOWrapper):  # the tables hold signs that not all consoles have
        sys.stdout.reconfigure(errors="replace")
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--quick", action="store_true", help="a small run of a few seconds")
    result.add_argument("--seed", type=int, default=0)
    result.add_argument("--out", type=Path, default=Path("outputs"), help="folder for the results")
    return result


def each_column(z: Array) -> dict[str, Any]:
    """Options that treat every column as a data set of its own, so all repetitions are one call."""
    return {"task": "multilabel", "num_labels": z.shape[1], "average": None}


def paper_bins(n: int) -> dict[str, Any]:
    return {"K = 10": 10, "K = √n": "sqrt", "K = ∛n": "cbrt", "K = n/20": max(n // 20, 1)}


def ratios(z: Array, y: Array, truth: float, bins: dict[str, Any]) -> list[dict[str, Any]]:
    """Each estimator's mean ratio to the truth over the columns, its error and its spread."""
    options = each_column(z)
    estimates = {"rankECE": rank_ece(z, y, **options)}
    estimates |= {name: binned_ece(z, y, n_bins=k, **options) for name, k in bins.items()}
    return [
        {
            "estimator": name,
            "ratio": float(values.mean()) / truth,
            "standard_error": float(values.std()) / truth / len(values) ** 0.5,
            "rmse": float((values / truth - 1).square().mean().sqrt()),
        }
        for name, values in estimates.items()
    ]


def panels(rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(max(4 * columns, 5.5), 3 * rows + 0.6), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def draw_ratios(ax: Axes, table: pd.DataFrame, x: str, title: str) -> None:
    ax.axhline(1, color="grey", linewidth=1)
    for name, part in table.groupby("estimator", sort=False):
        style = {"color": "black", "zorder": 3} if name == "rankECE" else {}
        ax.errorbar(part[x], part.ratio, part.standard_error, marker=".", label=name, **style)
    ax.set(xscale="log", xlabel=x, ylabel="Estimate / true squared error")
    ax.set_title(title, parse_math=False)  # it may hold a file's name


def save(out: Path, name: str, figure: Figure, table: pd.DataFrame, summary: pd.DataFrame) -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    columns = int(figure.get_figwidth() / (0.7 + 0.07 * max(map(len, labels))))
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / f"{name}.png", dpi=100)
    table.to_csv(out / f"{name}.csv", index=False)
    print(summary.round(3).to_string())
    print(f"Wrote {out / name}.png and .csv")
