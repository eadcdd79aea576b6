"""Bad input names its cause, and loses nothing."""

import math
import re

import pytest
import torch

from tests.support import arguments_of, assert_same
from torch_rankece import SKCE, BinnedECE, CalibrationReport, CalibrationTest, RankECE, functional

THREE = {"task": "multiclass", "num_classes": 3}
GOOD_ROW = [0.2, 0.3, 0.5]
BAD_VALUES = [
    ({}, [0.2, math.nan, 0.8], [0, 1, 1], "NaN.*diverged"),
    ({"from_logits": True}, [0.2, math.nan], [0, 1], "NaN"),
    ({}, [0.2, 1.5], [0, 1], r"1\.5.*from_logits=True"),
    ({}, [-0.25, 0.5], [0, 1], r"-0\.25.*from_logits=True"),
    ({}, [0.2, 1.001], [0, 1], r"1\.001"),
    ({}, [0.2, math.inf], [0, 1], "inf"),
    ({}, [0.2, 0.5], [0, 2], "label 2.*ignore_index"),
    ({}, [0.2, 0.5], [-1, 1], "label -1"),
    ({}, [0.2, 0.5], [0.0, 0.9], r"soft label 0\.9"),
    ({}, [0.2, 0.5], [0.0, math.nan], "label nan"),
    ({}, [[0.2, 0.5], [0.5, 0.5]], [0, 1], r"sums to 0\.7"),
    (THREE, [GOOD_ROW, GOOD_ROW], [0, 3], "label 3.*0 to 2"),
    (THREE, [GOOD_ROW, GOOD_ROW], [0, 1.5], r"soft label 1\.5"),
    (THREE, [GOOD_ROW, [0.5, 0.5, 0.5]], [0, 1], r"sums to 1\.5.*multilabel"),
    (THREE, [GOOD_ROW, [0.7, 0.8, -0.5]], [0, 1], r"-0\.5"),
    (THREE, [GOOD_ROW, [0.7, math.nan, 0.3]], [0, 1], "NaN"),
    (THREE | {"from_logits": True}, [GOOD_ROW, [-math.inf] * 3], [0, 1], "all -inf"),
]
BAD_FORMS = [
    ({}, torch.rand(3), torch.ones(4), r"\(3,\).*\(4,\)"),
    ({}, torch.rand(4, 3), torch.ones(4), "task='multiclass'"),
    ({}, torch.rand(4, 1), torch.ones(1, 4), "do not match"),
    ({}, torch.tensor([0, 1]), [0, 1], "not predicted classes"),
    ({}, ["a", "b"], [0, 1], "list of numbers"),
    ({}, [0.1, 0.2], ["cat", "dog"], "target must be"),
    (THREE, torch.rand(4, 5), torch.ones(4), r"\(N, 3, ...\)"),
    (THREE, torch.rand(4, 3), torch.ones(4, 3), "class indices"),
    (THREE, torch.rand(2, 7, 3), torch.ones(2, 7), "movedim"),
    ({"task": "multilabel", "num_labels": 3}, torch.rand(4, 3), torch.ones(4), "the same"),
]


def started(kind, options):
    metric = kind(**options)
    shape = {"multiclass": (4, 3), "multilabel": (4, 3)}.get(options.get("task"))
    preds = torch.rand(shape).softmax(1) if shape else torch.rand(4)
    preds = preds.log() if options.get("from_logits") else preds
    metric.update(preds, torch.ones(shape if "num_labels" in options else 4))
    return metric


@pytest.mark.parametrize("call", ["update", "forward"])
@pytest.mark.parametrize(("options", "preds", "target", "message"), BAD_VALUES + BAD_FORMS)
def test_a_refused_batch_leaves_the_state(options, preds, target, message, call):
    metric = started(RankECE, options | {"compute_with_cache": False})
    before = metric.compute()
    with pytest.raises(ValueError, match=message):
        getattr(metric, call)(preds, target)
    assert metric.compute() == before and metric.update_count == 1


@pytest.mark.parametrize(
    ("kind", "more"), [(RankECE, {}), (RankECE, {"resolution": 16}), (BinnedECE, {})]
)
@pytest.mark.parametrize(("options", "preds", "target", "message"), BAD_VALUES)
def test_unvalidated_values_raise_the_same_at_compute(kind, more, options, preds, target, message):
    metric = started(kind, options | more | {"validate_args": False})
    before = metric.compute()
    with pytest.raises(ValueError, match=message):
        metric(preds, target)
    assert_same(metric.compute(), before)
    metric.update(preds, target)
    for _ in range(2):
        with pytest.raises(ValueError, match=message):
            metric.compute()


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (RankECE, {"task": "regression"}, "'binary'.*'regression'"),
        (RankECE, {"task": "multiclass"}, "num_classes.*None"),
        (RankECE, {"task": "multilabel"}, "num_labels"),
        (RankECE, {"num_classes": 10}, "contradicts task='binary'"),
        (RankECE, {"mode": "classwise"}, "contradicts"),
        (RankECE, {"average": "micro"}, "'micro'"),
        (RankECE, {"from_logits": "auto"}, "True or False"),
        (RankECE, {"ignore_index": 1.5}, "ignore_index"),
        (RankECE, {"ties": "first"}, "'first'"),
        (RankECE, {"seed": -1}, "seed"),
        (RankECE, {"num_class": 3}, "num_class"),
        (RankECE, {"resolution": 1}, "resolution"),
        (RankECE, {"resolution": 10**12}, "16,777,216"),
        (
            RankECE,
            {"task": "multilabel", "num_labels": 50_000, "resolution": 65_536},
            "2,684 or less",
        ),
        (BinnedECE, {"n_bins": 0}, "n_bins"),
        (BinnedECE, {"n_bins": 2.5}, "n_bins"),
        (BinnedECE, {"n_bins": 10**12}, "16,777,216"),
        (BinnedECE, {"n_bins": "auto"}, "'sqrt'"),
        (BinnedECE, {"n_bins": [0, 0.6, 0.5, 1]}, "rise strictly"),
        (BinnedECE, {"n_bins": [0.1, 1]}, "from 0 to 1"),
        (BinnedECE, {"n_bins": [0, 1], "strategy": "quantile"}, "contradicts"),
        (BinnedECE, {"debias": True, "norm": "l1"}, "contradicts"),
        (CalibrationReport, {"confidence_level": 95}, "0.95"),
        (CalibrationReport, {"task": "multilabel", "num_labels": 1000, "n_bins": 10**6}, "exhaust"),
        (CalibrationTest, {"method": "exact"}, "'monte_carlo'"),
        (CalibrationTest, {"n_resamples": 10**12}, "10,000,000"),
        (SKCE, {"bandwidth": 0}, "positive"),
        (SKCE, {"bandwidth": math.nan}, "positive"),
        (SKCE, {"kernel": "rbf"}, "'gaussian'"),
    ],
)
def test_bad_options(kind, options, message):
    with pytest.raises(ValueError, match=message):
        kind(**options)


@pytest.mark.parametrize("n", [0, 1])
@pytest.mark.parametrize(
    "name",
    [
        x
        for x in functional.__all__
        if x.islower() and not re.search("summary|group|fit_cal|table", x)
    ],
)
def test_too_few_samples_give_nan_and_a_warning(name, n):
    with pytest.warns(UserWarning, match=f"at least two samples; got {n}"):
        result = getattr(functional, name)(*arguments_of(name, [0.3] * n, [1] * n))
    values = list(result.values()) if isinstance(result, dict) else result
    values = torch.stack(values) if isinstance(values, list | tuple) else values[None]
    assert (values.isnan() | (values == n)).all() and values[0].isnan()


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("n", [0, 1])
def test_too_few_samples_for_groups_or_a_summary(n, robust):
    data, options = ([0.3] * n, [1] * n, ["a"] * n), {"group_names": ["a"], "robust": robust}
    with pytest.warns(UserWarning, match="at least two samples"):
        report = functional.group_report(*data, **options)
    assert report.pop("n_group_a") == n
    assert all(value.isnan() for value in report.values())
    for given, more in (data, options), (data[:2], {"robust": robust}):
        with pytest.warns(UserWarning, match="at least two samples"):
            text = functional.calibration_summary(*given, **more)
        assert text.startswith("There is too little data")


@pytest.mark.parametrize("resolution", [None, 16])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (RankECE, {"ties": "random"}),
        (BinnedECE, {}),
        (BinnedECE, {"strategy": "quantile", "n_bins": "sqrt"}),
        (CalibrationTest, {}),
        (CalibrationTest, {"method": "monte_carlo"}),
        (SKCE, {}),
    ],
)
def test_compute_before_any_update(kind, options, resolution):
    with pytest.warns(UserWarning, match="at least two samples"):
        assert kind(resolution=resolution, **options).compute().isnan()
