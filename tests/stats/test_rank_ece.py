"""rankECE against its definition."""

import numpy as np
import pytest
import torch

from tests.support import assert_same, binary, feed, tie_orderings
from torch_rankece import SKCE, BinnedECE, CalibrationReport, CalibrationTest, RankECE
from torch_rankece._state import chunks
from torch_rankece.functional import calibration_report, rank_ece


def by_ordering(z, y):
    r = y - z
    return np.array([r[order][1:] @ r[order][:-1] / len(z) for order in tie_orderings(z)])


@pytest.mark.parametrize("seed", range(40))
def test_it_is_the_mean_over_all_orderings_of_ties(seed):
    rng = np.random.default_rng(seed)
    z = rng.choice([0, 1, *rng.random(3)], rng.integers(2, 9))
    y = rng.integers(0, 2, len(z))
    assert rank_ece(z, y) == pytest.approx(by_ordering(z, y).mean(), abs=1e-14)


@pytest.mark.slow
def test_random_ties_are_one_ordering_drawn_uniformly():
    z, y = np.array([0.2, 0.2, 0.2, 0.7, 0.7, 0.7, 0.7]), np.array([1, 0, 1, 0, 0, 1, 1])
    possible = by_ordering(z, y)
    drawn = np.array([rank_ece(z, y, ties="random", seed=seed) for seed in range(400)])
    assert np.abs(drawn[:, None] - possible).min(1).max() < 1e-14
    assert abs(drawn.mean() - possible.mean()) < 3 * possible.std() / 20
    assert drawn.std() == pytest.approx(possible.std(), rel=0.15)


def test_long_input_matches_the_plain_formula():
    z, y = binary(300_000, dtype=torch.float64)
    r = (y - z)[z.argsort()]
    for ties in "average", "random":
        assert_same(rank_ece(z, y, ties=ties), r[1:] @ r[:-1] / len(z))


@pytest.mark.parametrize("levels", [None, 7, 900])
def test_the_size_of_the_pieces_changes_nothing(levels, monkeypatch):
    data = binary(3000, levels=levels)
    expected = calibration_report(*data)
    monkeypatch.setattr(chunks, "chunk_size", lambda device, total: 67)
    assert_same(calibration_report(*data), expected)


@pytest.mark.parametrize(
    "make",
    [
        CalibrationReport,
        lambda: RankECE(ties="random", seed=3),
        BinnedECE,
        lambda: BinnedECE(strategy="quantile"),
        lambda: CalibrationTest(method="monte_carlo", n_resamples=99),
        lambda: SKCE(estimator="linear"),
    ],
)
def test_order_and_batch_size_change_nothing(make):
    z, y = binary(1500, levels=300, power=1.05)
    expected = feed(make(), z, y, 1500).compute()
    for order, size in (torch.randperm(1500), 1), (y.argsort(), 37):
        assert_same(feed(make(), z[order], y[order], size).compute(), expected)
