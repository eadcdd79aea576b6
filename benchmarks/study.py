"""The seeded study behind the statistical figures in docs/. Prints its tables."""

import argparse
from functools import partial
from pathlib import Path

from benchmarks.markdown_table import print_table
from benchmarks.studies import (
    study_estimates,
    study_fits,
    study_groups,
    study_publishing,
    study_robust,
    study_summary,
    study_temperature,
    study_tests,
)

# Each with its number of data sets a cell.
PARTS = {
    "level": (study_tests.level_tables, 10_000),
    "rare": (study_tests.rare_tables, 2000),
    "power": (study_tests.power_tables, 10_000),
    "coverage": (study_tests.coverage_tables, 10_000),
    "estimates": (study_estimates.estimate_tables, 1000),
    "classwise": (study_estimates.classwise_tables, 100),
    "comparison": (study_estimates.comparison_tables, 4000),
    "robust": (study_robust.robust_tables, 1000),
    "temperature": (study_temperature.temperature_tables, 8),
    "groups": (study_groups.group_tables, 1000),
    "summary": (study_summary.summary_tables, 200),
    "fits": (study_fits.calibrated_tables, 100),
    "publishing": (study_publishing.simulated_tables, 1000),
}
# These parts also run on real predictions, if those are given.
REAL_PARTS = {
    "fits": (study_fits.real_tables, 10),
    "summary": (study_summary.real_tables, 10),
    "publishing": (study_publishing.real_tables, 500),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=PARTS, default=PARTS)
    parser.add_argument("--repeats", type=int, help="data sets a cell, in place of each part's own")
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument(
        "--imagenet",
        type=Path,
        help="also order two models: an .npz with `preds` (confidence) and `target` (correctness), "
        "one column a model",
    )
    parser.add_argument(
        "--data",
        type=Path,
        help="also run the parts fits, summary and publishing on this folder; see real_data.py",
    )
    args = parser.parse_args()
    parts = [PARTS[name] for name in args.only]
    if args.imagenet:
        parts.append((partial(study_estimates.imagenet_tables, args.imagenet), 4000))
    if args.data:
        chosen = (REAL_PARTS[name] for name in REAL_PARTS if name in args.only or not args.only)
        parts += [(partial(tables, args.data), repeats) for tables, repeats in chosen]
    for tables, repeats in parts:
        for table in tables(args.repeats or repeats, args.seed):
            print_table(*table)


if __name__ == "__main__":
    main()
