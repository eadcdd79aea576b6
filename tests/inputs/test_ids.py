"""Clusters that are named by strings."""

import math

import numpy as np
import pandas as pd
import pytest
import torch

from tests.support import assert_same, binary, multiclass
from torch_rankece import RobustReport
from torch_rankece._inputs.ids import cluster_ids
from torch_rankece.functional import calibration_summary, group_report, robust_report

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


@pytest.mark.parametrize("form", [np.array, torch.tensor, list, pd.Series])
def test_whole_floats_are_ids(form):
    assert cluster_ids(form([3.0, 7.0, 3.0])).tolist() == [3, 7, 3]
    with pytest.raises(ValueError, match="integer ids"):
        cluster_ids(form([2.0**60]))


@pytest.mark.parametrize("name", ["groups", "cluster"])
def test_the_nulls_of_an_arrow_dictionary_are_refused(name):
    column = (
        pytest.importorskip("pyarrow").chunked_array([["a", "b", None, "a"]]).dictionary_encode()
    )
    with pytest.raises(ValueError, match=f"{name} holds a missing"):
        group_report(Z[:4], Y[:4], **{"groups": [0] * 4, name: column})


def test_bands_are_groups_by_their_text_and_in_their_order():
    bands = pd.cut(pd.Series(np.linspace(1, 99, 400)), [0, 9, 10, 100])
    for names in None, bands.cat.categories:
        report = group_report(Z, Y, bands, group_names=names)
        counts = {key: int(n) for key, n in report.items() if key.startswith("n_")}
        assert list(counts.items()) == [
            (f"n_group_{x}", n) for x, n in bands.value_counts(sort=False).items()
        ]


def test_codes_that_could_be_names_warn_and_both_remedies_work():
    codes, names = [1] * 100 + [2] * 300, ["1", "2", "3"]
    with pytest.warns(UserWarning, match="So 1 means the group '2', and not '1'"):
        group_report(Z, Y, codes, group_names=names)
    assert group_report(Z, Y, codes, group_names=[1, 2, 3])["n_group_1"] == 100
    assert group_report(Z, Y, [names[i] for i in codes], group_names=names)["n_group_2"] == 100
    assert group_report(Z, Y, torch.tensor(codes) - 1, group_names=names)["n_group_1"] == 100


def test_class_names_may_be_id2label_and_labels_that_are_names_are_refused():
    (logits, y), class_names = multiclass(900), list("abcd")
    logits[:, 2] += 2
    options = {"task": "multiclass", "num_classes": 4, "mode": "classwise", "from_logits": True}
    expected = calibration_summary(logits, y, class_names=class_names, **options)
    for kind in int, str:
        id2label = {kind(i): class_names[i] for i in (2, 0, 3, 1)}
        assert calibration_summary(logits, y, class_names=id2label, **options) == expected
    with pytest.raises(ValueError, match="id2label"):
        calibration_summary(logits, y, class_names={x: i for i, x in id2label.items()}, **options)
    target = np.array(class_names)[y]
    with pytest.raises(ValueError, match=r"list of numbers.*str"):
        calibration_summary(logits, target, **options)
    indices = [class_names.index(x) for x in target]
    assert calibration_summary(logits, indices, class_names=class_names, **options) == expected


def test_bins_times_groups_have_a_limit():
    with pytest.raises(ValueError, match=r"200 groups.*134,217,728.*n_bins=667,749 or less"):
        group_report(Z, Y, torch.arange(400) % 200, n_bins=2**24)


DAYS = pd.Series(pd.date_range("2024-11-30", periods=4).repeat([40, 80, 120, 160]))[::-1]
DATE_FORMS = {
    "timestamps": DAYS,
    "nanoseconds": DAYS.to_numpy("datetime64[ns]"),
    "days": DAYS.to_numpy().astype("datetime64[D]"),
    "scalars": list(DAYS.to_numpy("datetime64[ns]")),
    "dates": DAYS.dt.date.tolist(),
    "datetimes": [x.to_pydatetime() for x in DAYS],
    "periods": DAYS.dt.to_period("D"),
    "categories": DAYS.astype("category"),
}


def counts_of(groups, **options):
    report = group_report(Z, Y, groups, **options)
    return [(k.removeprefix("n_group_"), int(n)) for k, n in report.items() if k.startswith("n_")]


@pytest.mark.parametrize("form", DATE_FORMS)
def test_dates_are_groups_by_their_iso_text_and_in_order_of_time(form):
    expected = [("2024-11-30", 40), ("2024-12-01", 80), ("2024-12-02", 120), ("2024-12-03", 160)]
    assert counts_of(DATE_FORMS[form]) == expected
    for names in DAYS.unique(), DAYS.dt.date.unique(), [x for x, _ in expected[::-1]]:
        assert counts_of(DATE_FORMS[form], group_names=names) == expected[::-1]


def test_months_and_times_of_day_keep_their_own_text():
    for months in DAYS.dt.to_period("M"), DAYS.to_numpy().astype("datetime64[M]"):
        assert counts_of(months) == [("2024-11", 40), ("2024-12", 360)]
    noon = DAYS + pd.Timedelta(hours=12)
    assert counts_of(noon)[0] == counts_of(list(noon))[0] == ("2024-11-30T12:00:00", 40)
    assert counts_of(DAYS.dt.tz_localize("UTC"))[0] == ("2024-11-30T00:00:00+00:00", 40)


@pytest.mark.parametrize("form", DATE_FORMS)
def test_dates_are_clusters_too(form):
    ids = cluster_ids(DATE_FORMS[form])
    assert ids.unique_consecutive(return_counts=True)[1].tolist() == [160, 120, 80, 40]


@pytest.mark.parametrize("name", ["groups", "cluster"])
@pytest.mark.parametrize("form", [pd.Series.copy, list, lambda x: x.dt.to_period("M")])
def test_a_missing_date_is_refused(name, form):
    days = form(DAYS.where(np.arange(400) != 7))
    with pytest.raises(ValueError, match=f"{name} holds a missing"):
        group_report(Z, Y, **{"groups": [0] * 400, name: days})
