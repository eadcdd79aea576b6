"""Measure how often a calibrated model is rejected if a sharded loader's padding is counted."""

import argparse
from collections.abc import Iterator

import torch
from accelerate.data_loader import BatchSamplerShard
from torch.utils.data import BatchSampler, DistributedSampler

from benchmarks.markdown_table import print_table
from torch_rankece.functional import calibration_test

SIZES = (2_561, 10_241)  # One more than a multiple of 64 is the worst case for the sampler.
BATCH = 128
LEVEL = 0.05


def by_sampler(n: int, ranks: int) -> list[int]:
    return [i for rank in range(ranks) for i in DistributedSampler(range(n), ranks, rank, False)]


def by_accelerate(n: int, ranks: int) -> list[int]:
    batches = BatchSampler(range(n), BATCH, drop_last=False)
    shards = (BatchSamplerShard(batches, ranks, rank) for rank in range(ranks))
    return [i for shard in shards for batch in shard for i in batch]


def rejected(n: int, rows: list[int], repeats: int) -> str:
    """Every loader gets the same data sets, whose predictions are uniform on [0.5, 1]."""
    generator, index, count = torch.Generator().manual_seed(n), torch.tensor(rows), 0
    for _ in range(repeats):
        z = 0.5 + torch.rand(n, generator=generator) / 2
        y = z.bernoulli(generator=generator)
        count += bool(calibration_test(z[index], y[index]).pvalue < LEVEL)
    return f"{count / repeats:.0%} ({len(rows) - n:,})"


def table(repeats: int) -> Iterator[list[str]]:
    loaders = {
        "Without padding": lambda n: list(range(n)),
        "`DistributedSampler`, 8 ranks": lambda n: by_sampler(n, 8),
        "`DistributedSampler`, 64 ranks": lambda n: by_sampler(n, 64),
        f"accelerate, 8 ranks, batches of {BATCH}": lambda n: by_accelerate(n, 8),
    }
    for name, rows in loaders.items():
        yield [name, *(rejected(n, rows(n), repeats) for n in SIZES)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=1000, help="data sets of each size")
    header = "Rejected (copies)", *(f"n = {n:,}" for n in SIZES)
    print_table("Padding", header, table(parser.parse_args().repeats))
