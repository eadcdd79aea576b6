"""The sums over the finest blocks, against their definition."""

import numpy as np
import pytest
import torch

from tests.support import assert_same
from torch_rankece._inputs.batch import BinaryProblems
from torch_rankece._reports.calibration_report import ReportMeasure
from torch_rankece._state import chunks
from torch_rankece._state.exact import pack, tally_of
from torch_rankece._stats import blocks
from torch_rankece._stats.adaptive import AdaptiveTest

PREDICTIONS = {
    "uniform": lambda u: u,
    "tied": lambda u: (u * 3000).round() / 3000,
    "one large tie": lambda u: u.clip(0.4, 1),
    "rare": lambda u: u**40,
    "certain": lambda u: u.round(),
}


def sample(name, n):
    rng = np.random.default_rng(n)
    z = PREDICTIONS[name](rng.random(n))
    return z, rng.random(n) < z**0.9


def padded(samples):
    rows = [pack(BinaryProblems(*map(torch.tensor, pair), None)) for pair in samples]
    keys = torch.full((len(rows), max(map(len, rows))), torch.iinfo(torch.int64).max)
    for target, row in zip(keys, rows, strict=True):
        target[: len(row)] = row
    return keys


def by_definition(z, y, count):
    _, tie = np.unique(z, return_inverse=True)
    v, n = z * (1 - z), max(len(z), 1)
    step = np.bincount(tie, 0.8 * v / v.sum() + 0.2 / n if v.any() else v + 1 / n)
    block = ((step.cumsum() - step / 2 + blocks.CUT_OFFSET) * count).astype(int)[tie]
    return [np.bincount(block, (y - z) ** power, count) for power in (0, 1, 2, 4)]


@pytest.mark.parametrize("chunk", [700, 2**16])
@pytest.mark.parametrize("name", PREDICTIONS)
def test_the_sums_are_those_of_the_definition(name, chunk, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_COUNTS", (2, 8, 32, 128))
    monkeypatch.setattr(chunks, "chunk_size", lambda device, total: chunk)
    samples = [sample(name, n) for n in (1000, 9001, 0, 1, 64)]
    found = tally_of(padded(samples)).total(blocks.FinestBlocks)
    expected = np.stack([by_definition(*pair, 128) for pair in samples], 1)
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-12)


def statistics(keys):
    return ReportMeasure(15, 0.95)._of_tally(tally_of(keys), AdaptiveTest())


def test_a_rows_report_depends_on_neither_the_other_rows_nor_its_padding():
    samples = [sample("uniform", 140_000), sample("tied", 9000), sample("rare", 300)]
    together = statistics(padded(samples))
    for row, pair in enumerate(samples):
        assert_same({key: x[row, None] for key, x in together.items()}, statistics(padded([pair])))
