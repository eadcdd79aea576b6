"""Clusters that are named by strings."""

import math

import numpy as np
import pandas as pd
import pytest
import torch

from tests.support import assert_same, binary
from torch_rankece import RobustReport
from torch_rankece._inputs.batch.ids import cluster_ids
from torch_rankece.functional import robust_report

Z, Y = binary(400)
NAMES = [f"case-{i % 40}" for i in range(400)]


def test_the_hash_is_fixed():
    """As `printf case-1 | b2sum -l 64` prints it, so no process or release can differ."""
    expected = int.from_bytes(bytes.fromhex("08bff71fd5e859a8"), "little", signed=True)
    assert cluster_ids(["case-1"]).tolist() == [expected]


@pytest.mark.parametrize(
    "form",
    [
        tuple,
        np.array,
        lambda names: np.array(names, dtype="S"),
        lambda names: np.array(names, dtype=object)[:, None],
        lambda names: pd.Series(names, index=range(400, 0, -1)),
        lambda names: pd.Series(names, dtype="category"),
        lambda names: pd.Series(names, dtype="string"),
    ],
)
def test_every_container_gives_the_same_ids(form):
    assert torch.equal(cluster_ids(form(NAMES)).flatten(), cluster_ids(NAMES))


def test_a_name_is_one_cluster_in_every_batch():
    ids = cluster_ids(NAMES)
    assert len(ids.unique()) == 40 and torch.equal(ids[:40].repeat(10), ids)
    metric = RobustReport()
    metric.update(Z[0], Y[0], NAMES[0])
    for start in range(1, 400, 57):
        metric.update(*(x[start : start + 57] for x in (Z, Y, NAMES)))
    assert_same(metric.compute(), robust_report(Z, Y, cluster=ids))
    assert_same(metric.compute(), robust_report(Z, Y, cluster=NAMES))


@pytest.mark.parametrize(
    "ids",
    [
        ["a", None],
        ["a", math.nan],
        ["a", ""],
        [1, None],
        np.array([1, math.nan]),
        np.ma.masked_equal([1, 2], 2),
        pd.Series(["a", None]),
        pd.Series(["a", None], dtype="string"),
        pd.Series(["a", None], dtype="category"),
        pd.Series([1, None], dtype="Int64"),
    ],
)
def test_a_missing_id_is_refused(ids):
    with pytest.raises(ValueError, match="missing id"):
        robust_report(Z[:2], Y[:2], cluster=ids)


@pytest.mark.parametrize("other", [int, complex])
def test_other_ids_can_be_made_strings(other):
    cluster = [other(i % 40) if i % 2 or other is complex else str(i % 40) for i in range(400)]
    with pytest.raises(ValueError, match=r"strings"):
        robust_report(Z, Y, cluster=cluster)
    ids = cluster_ids([str(x) for x in cluster])
    assert len(ids.unique()) == 40 and torch.equal(ids[:40].repeat(10), ids)
