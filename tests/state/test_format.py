"""Version 1 of the stored state, written out by hand. Later releases must still load these."""

import math
import struct

import pytest
import torch

from torch_rankece import BinnedECE, RankECE

Z, Y = [0.25, 0.75, 0.75], [1, 0, 1]
RANK_ECE = (-0.1875 + 0.75 * -0.25) / 3


def state(layout, data):
    return {
        "version": torch.tensor(1),
        "layout": torch.tensor(list(layout.encode()), dtype=torch.uint8),
        "data": data,
        "extremes": torch.full((7,), -math.inf),
    }


def keys(code, dtype):
    bits = [int.from_bytes(struct.pack(f">{code}", z), "big") for z in Z]
    return torch.tensor([[2 * b + y for b, y in zip(bits, Y, strict=True)]], dtype=dtype)


BINS = torch.tensor([[[1, 2]], [[0.75, -0.5]], [[0.5625, 0.625]]], dtype=torch.float64)
GRID = torch.tensor([[[1, 2]], [[1, 1]], [[2**19, 2**20]]])
CASES = [
    (RankECE, {}, torch.float32, state("binary 1 keys", keys("f", torch.int32)), RANK_ECE),
    (RankECE, {}, torch.float64, state("binary 1 keys", keys("d", torch.int64)), RANK_ECE),
    (RankECE, {"resolution": 2}, torch.float32, state("binary 1 resolution=2", GRID), RANK_ECE),
    (BinnedECE, {"n_bins": 2}, torch.float32, state("binary 1 bins=2", BINS), 0.6875 / 3),
]


@pytest.mark.parametrize(("kind", "options", "dtype", "stored", "expected"), CASES)
def test_it_is_read_and_written(kind, options, dtype, stored, expected):
    loaded, fed = kind(**options), kind(**options)
    loaded.load_state_dict(stored)
    assert loaded.compute() == pytest.approx(expected)
    fed.persistent(True)
    fed.update(torch.tensor(Z, dtype=dtype), Y)
    torch.testing.assert_close(dict(fed.state_dict()), stored, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("options", "layout"),
    [
        ({"task": "multiclass", "num_classes": 3}, "confidence 3 bins=15"),
        ({"task": "multiclass", "num_classes": 3, "mode": "classwise"}, "classwise 3 bins=15"),
        ({"task": "multilabel", "num_labels": 2, "n_bins": "sqrt"}, "multilabel 2 keys"),
        ({"n_bins": [0, 0.5, 1]}, "binary 1 bins=2:9536689a4941c84d"),
    ],
)
def test_layouts(options, layout):
    metric = BinnedECE(**options)
    metric.persistent(True)
    assert bytes(metric.state_dict()["layout"].tolist()).decode() == layout


def test_unchecked_bad_values_are_stored_too():
    metric, other = RankECE(validate_args=False), RankECE()
    metric.persistent(True)
    metric.update([0.5, 3.0], [0, 1])
    assert metric.state_dict()["extremes"].tolist() == [-0.5, 3, 0, 1, *[-math.inf] * 3]
    other.load_state_dict(metric.state_dict())
    with pytest.raises(ValueError, match="holds 3"):
        other.compute()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": torch.tensor(2)}, "Upgrade"),
        ({"data": None}, "incomplete"),
        ({"data": keys("f", torch.int32).half()}, "cast"),
    ],
)
def test_what_cannot_be_read_is_refused(change, message):
    metric = RankECE()
    metric.update(Z, Y)
    with pytest.raises(ValueError, match=message):
        metric.load_state_dict(CASES[0][3] | change)
    assert metric.compute() == pytest.approx(RANK_ECE)
