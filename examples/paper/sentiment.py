"""rankECE against binned ECE for a sentiment model, on samples of a corpus of reviews."""

import argparse
import re
from pathlib import Path

import experiment
import numpy as np
import pandas as pd
import reviews
from scoring import POSITIVE_CLASSES, cached_scores
from tqdm import tqdm

from torch_rankece.functional import binned_ece

SIZES = [100, 250, 500, 750, 1000, 2500, 5000, 7500, 10_000]


def make_parser() -> argparse.ArgumentParser:
    parser = experiment.parser(__doc__)
    parser.add_argument("corpus", help="'amazon' or 'yelp' from the hub, or a CSV or TSV file")
    parser.add_argument("--model", choices=POSITIVE_CLASSES, default=next(iter(POSITIVE_CLASSES)))
    parser.add_argument("--label-column", default="label")
    parser.add_argument("--text-column", default="text")
    parser.add_argument("--labels", nargs=2, metavar=("NEGATIVE", "POSITIVE"), help="default: 0 1")
    parser.add_argument("--encoding", help="default: UTF-8, or what a byte-order mark says")
    return parser


def read(args: argparse.Namespace, rng: np.random.Generator) -> reviews.Reviews:
    """A pool of at most 50,000 reviews, as in the paper."""
    most = 200 if args.quick else 50_000
    if args.corpus in reviews.CORPORA:
        return reviews.from_hub(*reviews.CORPORA[args.corpus], most, args.seed)
    labels = {x.casefold(): i for i, x in enumerate(args.labels)} if args.labels else reviews.LABELS
    path = Path(args.corpus)
    pool = reviews.from_file(path, args.label_column, args.text_column, args.encoding, labels)
    if len(pool.texts) < SIZES[0]:
        raise ValueError(f"Found {len(pool.texts)} reviews, but at least {SIZES[0]} are needed.")
    chosen = np.sort(rng.permutation(len(pool.texts))[:most])
    return reviews.Reviews([pool.texts[i] for i in chosen], [pool.labels[i] for i in chosen])


def main(argv: list[str] | None = None) -> None:
    parser = make_parser()
    args = parser.parse_args(argv)
    rng = np.random.default_rng(args.seed)
    try:
        pool = read(args, rng)
    except (OSError, LookupError, ValueError) as error:
        parser.exit(1, f"Cannot read {args.corpus}: {error}\n")
    z, y = cached_scores(pool.texts, args.model, args.out / "scores"), np.array(pool.labels)
    reference = float(binned_ece(z, y, n_bins="sqrt", debias=True))
    print(f"{len(z):,} reviews; debiased squared ECE on √n bins: {reference:.4g}")
    finer = float(binned_ece(z, y, n_bins="sqrt", debias=True, strategy="quantile"))
    print(f"The same on quantile bins, which resolve confident predictions: {finer:.4g}")
    if reference <= 0:
        parser.exit(1, "The reference is not positive, so ratios to it mean nothing.\n")

    rows = []
    for n in tqdm([n for n in SIZES if n <= len(z)]):
        # Without replacement: a duplicate would be its own neighbour and inflate rankECE.
        index = np.stack([rng.permutation(len(z))[:n] for _ in range(100)], axis=1)
        found = experiment.ratios(z[index], y[index], reference, experiment.paper_bins(n))
        rows += [{"reference": reference, "n": n, **row} for row in found]

    table, corpus, model = pd.DataFrame(rows), Path(args.corpus).stem, args.model.split("/")[0]
    figure, (ax,) = experiment.panels(1, 1)
    experiment.draw_ratios(ax, table, "n", f"{model} on {corpus}")
    ax.set_ylabel("Estimate / debiased reference")
    name = re.sub(r"[^\w-]+", "_", f"sentiment_{model}_{corpus}")
    summary = table.pivot_table("ratio", "n", "estimator", sort=False)
    experiment.save(args.out, name, figure, table, summary)


if __name__ == "__main__":
    main()
