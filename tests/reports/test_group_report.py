"""`group_report`, `GroupReport` and Holm's adjustment."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import binom
from statsmodels.stats import multitest

from benchmarks.studies.study_groups import false_alarms
from tests.support import SHARED, assert_same, binary, multiclass, needs_shared
from torch_rankece import CalibrationReport, GroupReport
from torch_rankece.functional import calibration_report, group_report, robust_report

KEYS = [f"multiscale_ece{x}" for x in ("", "_low", "_high")] + [
    "bias",
    "ece",
    "brier",
    "pvalue",
    "n",
]
FOUR = {"task": "multiclass", "num_classes": 4, "from_logits": True}
NAMES = ["north", "south", "east"]


def assert_group(found, name, alone, rtol=1e-7):
    assert_same({k: found[f"{k}_group_{name}"] for k in KEYS}, {k: alone[k] for k in KEYS}, rtol)


def unequal(*sizes):
    groups = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    return groups[torch.randperm(len(groups))]


def data(task, n):
    logits, y = multiclass(n)
    if task == "multilabel":
        y = torch.bernoulli(logits.sigmoid()).long().masked_fill(torch.rand(n, 4) < 0.1, -1)
        return logits, y, {"task": task, "num_labels": 4, "from_logits": True, "ignore_index": -1}
    if task in ("confidence", "classwise"):
        return (
            logits,
            y.masked_fill(torch.rand(n) < 0.1, -1),
            FOUR | {"mode": task, "ignore_index": -1},
        )
    return *binary(n, levels=20 if task == "tied" else None, dtype=torch.float64), {}


TASKS = ["binary", "tied", "confidence", "classwise", "multilabel"]


@pytest.mark.parametrize("task", TASKS)
def test_each_group_has_the_report_of_its_samples_alone(task):
    groups = unequal(40_000 if task == "binary" else 3000, 9, 700, 65, 30, 513)
    preds, y, options = data(task, len(groups))
    found = group_report(preds, y, groups, n_bins=7, confidence_level=0.9, **options)
    assert len(found) == 9 * 6 + 2 and {x.shape for x in found.values()} == {()}
    for i in range(6):
        rows = groups == i
        assert_group(
            found,
            i,
            calibration_report(preds[rows], y[rows], n_bins=7, confidence_level=0.9, **options),
        )


@pytest.mark.parametrize("task", ["binary", "multilabel"])
@pytest.mark.parametrize("clustered", [False, True])
def test_each_group_has_the_robust_report_of_its_samples_alone(task, clustered):
    groups = unequal(1500, 200, 90)
    preds, y, options = data(task, len(groups))
    units = {"sample_weight": torch.rand(len(groups)) + 0.5}
    units |= {"cluster": torch.randint(300, groups.shape)} if clustered else {}
    found, metric = (
        group_report(preds, y, groups, **units, **options),
        GroupReport(group_names=range(3), robust=True, **options),
    )
    for rows in torch.arange(len(groups)).split(700):
        metric.update(preds[rows], y[rows], groups[rows], **{k: x[rows] for k, x in units.items()})
    assert_same(metric.compute(), found, 1e-7)
    for i in range(3):
        own = {key: x[groups == i] for key, x in units.items()}
        assert_group(found, i, robust_report(preds[groups == i], y[groups == i], **own, **options))


def test_a_rows_pixels_share_its_group():
    (z, y), groups = (x.view(90, 4, 5) for x in binary(1800)), unequal(50, 40)
    found = group_report(z, y, groups, robust=True)
    assert_group(found, 1, robust_report(z[groups == 1], y[groups == 1]))
    with pytest.warns(UserWarning, match="independent"):
        found = group_report(z, y, groups)
    assert_group(found, 1, calibration_report(z[groups == 1].flatten(), y[groups == 1].flatten()))


@pytest.mark.parametrize("task", ["binary", "classwise"])
def test_with_a_resolution_each_group_has_its_own_grid(task):
    groups, (preds, y, options) = unequal(900, 100), data(task, 1000)
    found = GroupReport(group_names=[0, 1], resolution=64, **options)(preds, y, groups)
    for i in 0, 1:
        assert_group(
            found,
            i,
            CalibrationReport(resolution=64, **options)(preds[groups == i], y[groups == i]),
        )


def holm(p):
    """From the definition: the least level at which the step-down procedure rejects each."""
    order, m = np.argsort(p), len(p)
    return [
        min(max((m - j) * p[order[j]] for j in range(list(order).index(i) + 1)), 1)
        for i in range(m)
    ]


def test_the_adjustment_is_holms_over_the_groups_that_have_samples():
    groups = unequal(*[300] * 8)
    found = group_report(*binary(2400, power=1.2), groups, group_names=range(10))
    p, adjusted = (
        [found[f"{key}_group_{i}"].item() for i in range(10)]
        for key in ("pvalue", "pvalue_adjusted")
    )
    assert adjusted[:8] == pytest.approx(holm(p[:8])) and found["group_pvalue"] == min(adjusted[:8])
    assert found["n_group_9"] == 0
    assert all(found[f"{key}_group_9"].isnan() for key in [*KEYS[:-1], "pvalue_adjusted"])
    assert adjusted[:8] == pytest.approx(multitest.multipletests(p[:8], method="holm")[1])


@pytest.mark.parametrize("report", [calibration_report, robust_report])
def test_classes_are_adjusted_with_average_none_only(report):
    found = report(*multiclass(300), **FOUR, mode="classwise", average=None)
    assert found["pvalue_adjusted"].tolist() == pytest.approx(holm(found["pvalue"].tolist()))
    assert "pvalue_adjusted" not in report(*multiclass(300), **FOUR, mode="classwise")


def test_the_mean_error_is_weighted_and_raised_to_0_only_afterwards():
    z, y = torch.full((4000,), 0.5), (torch.arange(4000) % 10 < 5).long()
    groups = (torch.arange(4000) >= 3000).long()
    y[3000:] = (torch.arange(1000) % 10 < 9).long()
    assert group_report(z, y, groups)["group_multiscale_ece"] == pytest.approx(0.16 / 4, abs=1e-3)
    found = group_report(z, y, groups, sample_weight=1 + 8 * groups)
    assert found["group_multiscale_ece"] == pytest.approx(0.16 * 3 / 4, abs=1e-3)
    calibrated = group_report(*binary(20_000, power=1), torch.arange(20_000) % 200)
    raised = np.mean([calibrated[f"multiscale_ece_group_{i}"] for i in range(200)])
    assert calibrated["group_multiscale_ece"] < 0.02**2 < raised


def test_false_alarms_over_groups_of_unequal_size():
    groups = np.repeat(np.arange(12), np.geomspace(3, 400, 12).astype(int))
    unadjusted, adjusted = false_alarms(np.random.default_rng(0).random(len(groups)), groups, 40)
    most = binom.ppf(0.99, 40, 0.05) / 40  # that a test of level 0.05 gives; the study is larger
    assert adjusted <= most < unadjusted


@needs_shared
def test_false_alarms_over_the_labels_of_an_ecg():
    z, rng = np.load(SHARED / "data/ecg_6_labels.npz")["preds"], np.random.default_rng(0)
    options = {"task": "multilabel", "num_labels": 6, "average": None}
    reports = (calibration_report(z, rng.random(z.shape) < z, **options) for _ in range(20))
    assert sum(x["pvalue_adjusted"].min() < 0.05 for x in reports) <= binom.ppf(0.99, 20, 0.05)


@needs_shared
def test_llama_is_off_in_opposite_directions_on_two_subjects():
    data = np.load(SHARED / "data/mmlu_llama_13b.npz")
    options = {"task": "multiclass", "num_classes": 4, "group_names": data["subject_names"]}
    found = group_report(data["preds"], data["target"], data["subject"], **options)
    for subject, bias in ("marketing", -0.155), ("college_chemistry", 0.155):
        assert found[f"bias_group_{subject}"] == pytest.approx(bias, abs=1e-3)
        assert found[f"pvalue_adjusted_group_{subject}"] < 0.05


def test_every_form_of_groups_gives_the_same_report():
    pd = pytest.importorskip("pandas")
    (z, y), index = binary(60), torch.arange(60) % 3
    text = [NAMES[i] for i in index]
    expected = group_report(z, y, text)
    assert [key for key in expected if key.startswith("n_")] == [
        f"n_group_{x}" for x in sorted(NAMES)
    ]
    series = [
        pd.Series(text, index=range(60, 0, -1), dtype=x) for x in (object, "string", "category")
    ]
    for groups in (
        tuple(text),
        np.array(text),
        np.array(text, dtype="S"),
        np.array(text)[:, None],
        *series,
    ):
        assert_same(group_report(z, y, groups), expected)
    for groups in (
        index,
        index.byte(),
        index.float(),
        index.tolist(),
        list(index),
        index.numpy(),
        pd.Series(index, dtype="Int64"),
    ):
        assert_same(group_report(z, y, groups, group_names=NAMES), expected)
    numbers = group_report(z, y, 7 - 5 * index, group_names=[7, -3, 2])
    assert numbers["bias_group_2"] == expected["bias_group_south"]
    for flags in index == 1, (index == 1).tolist():
        assert group_report(z, y, flags)["bias_group_True"] == expected["bias_group_south"]


@pytest.mark.parametrize(
    ("groups", "cause"),
    [
        (["north", "west"], "'west', which is not one of group_names"),
        ([0, 3], "3, which is not one of group_names, nor an index"),
        (torch.tensor([0, -1]), "-1, which is not"),
        (["north", None], "missing value"),
        (["north", math.nan], "missing value"),
        (np.array([0, math.nan]), "missing value"),
        (np.ma.array([0, 1], mask=[0, 1]), "missing value"),
        (None, "missing value"),
        (torch.tensor([0, 0.5]), "continuous attribute"),
        ([{"north"}, {"south"}], "strings, integers or booleans"),
        (["north"], "1 entries, but the batch has 2 rows"),
        ([[0, 1], [1, 0]], "one entry for each row"),
    ],
)
def test_a_bad_group_is_refused_and_the_state_stays(groups, cause):
    metric = GroupReport(group_names=NAMES)
    before = metric(*binary(30), torch.arange(30) % 3)
    for call in metric.update, metric:
        with pytest.raises(ValueError, match=cause):
            call([0.2, 0.7], [0, 1], groups)
    assert_same(metric.compute(), before)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"group_names": ["a", "a"]}, "more than once"),
        ({"group_names": {"a", "b"}}, "fixed order"),
        ({"group_names": "ab"}, "list of names"),
        ({"group_names": ["a", 1]}, "all strings"),
        ({"group_names": []}, "one or more"),
        ({"group_names": range(1001)}, "continuous attribute"),
        ({"group_names": range(768), "robust": True}, "at most 767"),
        ({"group_names": range(1000), "resolution": 2**18}, "resolution=134,083 or less"),
        (
            {"group_names": NAMES, "task": "multilabel", "num_labels": 2, "average": None},
            "average=None",
        ),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(ValueError, match=cause):
        GroupReport(**options)


def test_the_advised_limits_are_taken():
    assert GroupReport(group_names=range(767), robust=True).update_count == 0
    assert GroupReport(group_names=range(1000), resolution=134_083).update_count == 0


def test_a_continuous_attribute_is_cut_into_bands_as_advised():
    (z, y), age = binary(2000), 90 * torch.rand(2000)
    with pytest.raises(ValueError, match=r"torch\.bucketize"):
        group_report(z, y, age)
    found = group_report(z, y, torch.bucketize(age, torch.tensor([40, 65])))
    assert_group(found, 2, calibration_report(z[age > 65], y[age > 65]))


def test_units_need_the_robust_metric():
    with pytest.raises(ValueError, match="robust=True"):
        GroupReport(group_names=NAMES).update([0.2], [0], [0], sample_weight=[1])


def test_a_group_of_one_sample_is_named():
    with pytest.warns(UserWarning, match=r"\['b'\] have one"):
        found = group_report(*binary(41), ["a"] * 40 + ["b"])
    assert found["n_group_b"] == 1 and found["group_pvalue"] == found["pvalue_group_a"]


@pytest.mark.parametrize("options", [{}, {"resolution": 64}, {"robust": True}])
def test_the_state_merges_and_loads_into_the_same_groups_only(options):
    (z, y), groups = binary(300), torch.arange(300) % 3
    first, second, loaded = (GroupReport(group_names=NAMES, **options) for _ in range(3))
    with pytest.warns(UserWarning, match="got 0"):
        assert first.compute()["group_pvalue"].isnan()
    first.update(z[:100], y[:100], groups[:100])
    second.update(z[100:], y[100:], groups[100:])
    first.merge_state(second)
    first.persistent(True)
    loaded.load_state_dict(first.state_dict())
    assert_same(loaded.compute(), GroupReport(group_names=NAMES, **options)(z, y, groups), 1e-7)
    assert options or first.state_dict()["data"].nbytes == 8 * 300
    with pytest.raises(ValueError, match="kept as"):
        GroupReport(group_names=NAMES[::-1], **options).load_state_dict(first.state_dict())


def test_batches_of_two_precisions_keep_their_groups():
    (z, y), groups = binary(600), torch.arange(600) % 300 * 3
    metric = GroupReport(group_names=range(1000), n_bins=1)
    metric.update(z[:300], y[:300], groups[:300])
    metric.update(z[300:].double(), y[300:], groups[300:])
    assert_same(metric.compute()["bias_group_897"], (z.double() - y)[groups == 897].mean())
