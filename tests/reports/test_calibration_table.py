"""The table of several models."""

import csv
import io
import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from sklearn.metrics import accuracy_score, brier_score_loss, log_loss

from benchmarks.studies import study_publishing as study
from tests.support import SHARED, binary, multiclass, needs_shared
from torch_rankece import CalibrationWarning
from torch_rankece.functional import (
    calibration_report,
    calibration_table,
    compare_calibration,
    robust_report,
)

Z, Y = binary(600, dtype=torch.float64)
MODELS = {"raw": Z, "mended": Z**1.3}
LOGITS, CLASSES = multiclass(600)
FOUR = {"task": "multiclass", "num_classes": 4}


def losses(z, y):
    return -z.where(y == 1, 1 - z).log()


def test_the_columns_go_into_pandas_csv_and_json():
    rows = calibration_table(MODELS, Y)
    sizes = [x + end for x in ("ece", "rms_ece", "rank_ece") for end in ("", "_low", "_high")]
    tests = ["pvalue", "log_loss_pvalue", "rms_ece_pvalue"]
    assert (
        list(rows[0])
        == list(rows[1])
        == ["model", "n", "accuracy", "log_loss", "brier", *sizes, *tests]
    )
    assert [row["model"] for row in rows] == ["raw", "mended"]
    assert {type(x) for row in rows for key, x in row.items() if key != "model"} == {float}
    assert np.isnan([rows[0]["log_loss_pvalue"], rows[0]["rms_ece_pvalue"]]).all()
    assert json.loads(json.dumps(rows))[1] == rows[1]
    csv.DictWriter(text := io.StringIO(), rows[0]).writerows(rows)
    assert text.getvalue().startswith("raw,600.0,")
    assert "mended & 600" in pd.DataFrame(rows).to_latex()


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("classes", [1, 2, 4])
def test_the_scores_are_those_of_scikit_learn_even_for_certain_mistakes(classes, dtype, weighted):
    logits, y = multiclass(500, max(classes, 2))
    p, weight = logits.to(dtype).softmax(1), torch.rand(500).double() + 0.5 if weighted else None
    p[:8] = torch.eye(len(p[0]))[1]
    answer, options = p.argmax(1), {"task": "multiclass", "num_classes": classes}
    if classes == 1:
        p, options = p[:, 1], {}
    (row,) = calibration_table({"model": p}, y, sample_weight=weight, **options)
    brier = row["brier" if classes == 1 else "multiclass_brier"]
    scores = (accuracy_score, answer), (log_loss, p), (brier_score_loss, p)
    weight = weight if weight is None else weight.numpy()
    expected = [score(y.numpy(), x.numpy(), sample_weight=weight) for score, x in scores]
    assert [row["accuracy"], row["log_loss"], brier] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("form", ["one column", "two columns", "classes", "classwise", "large"])
def test_logits_give_what_their_probabilities_do(form):
    logits, y = multiclass(*(1200, 1000) if form == "large" else (300, 4))
    logits, options = logits.double(), {"task": "multiclass", "num_classes": logits.shape[1]}
    options |= {"mode": "classwise"} if form == "classwise" else {}
    if "column" in form:
        logits, y, options = logits[:, :2] if "two" in form else logits[:, 0], y % 2, {}
    p = logits.sigmoid() if logits.ndim == 1 else logits.softmax(1)
    (row,) = calibration_table({"a": logits}, y, from_logits=True, **options)
    assert row == pytest.approx(calibration_table({"a": p}, y, **options)[0], nan_ok=True)
    assert row["log_loss"] == pytest.approx(
        log_loss(y, p.numpy(), labels=range(max(p[0].numel(), 2)))
    )


def test_a_multilabel_task_has_means_over_the_labels_that_count():
    z, y = Z.view(200, 3), Y.view(200, 3).masked_fill(torch.rand(200, 3) < 0.2, -1)
    (row,) = calibration_table({"a": z}, y, task="multilabel", num_labels=3, ignore_index=-1)
    each = [calibration_table({"a": z[:, k]}, y[:, k], ignore_index=-1)[0] for k in range(3)]
    assert row["ece_high"] == pytest.approx(np.mean([x["ece_high"] for x in each]))
    z, y = z[y >= 0], y[y >= 0]
    expected = accuracy_score(y, z > 0.5), log_loss(y, z), brier_score_loss(y, z)
    assert (row["accuracy"], row["log_loss"], row["brier"]) == pytest.approx(expected)


@pytest.mark.parametrize("robust", [False, True])
def test_the_figures_are_those_of_the_report_and_the_comparison(robust):
    options = FOUR | {"from_logits": True, "confidence_level": 0.8}
    models = {"a": LOGITS, "b": LOGITS / 1.2}
    row = calibration_table(models, CLASSES, n_bins=7, robust=robust, **options)[1]
    report = (robust_report if robust else calibration_report)(
        models["b"], CLASSES, n_bins=7, **options
    )
    report |= {f"rms_ece_{x}": report[f"multiscale_ece_{x}"].sqrt() for x in ("low", "high")}
    report["rms_ece_pvalue"] = compare_calibration(
        *models.values(), CLASSES, robust=robust, **options
    ).pvalue
    own = {"model", "accuracy", "log_loss", "multiclass_brier", "log_loss_pvalue"}
    own |= set() if robust else {"ece_low", "ece_high"}
    assert row.keys() - report.keys() == own and ("rank_ece" in row) != robust
    assert all(row[key] == pytest.approx(float(report[key])) for key in row.keys() - own)


def test_the_paired_loss_is_a_t_test_over_rows_or_clusters():
    a, b = (losses(z, Y) for z in MODELS.values())
    found = calibration_table(MODELS | {"same": Z}, Y)
    assert found[1]["log_loss_pvalue"] == pytest.approx(stats.ttest_rel(a, b).pvalue)
    assert found[2]["log_loss_pvalue"] == found[2]["rms_ece_pvalue"] == 1
    expected = stats.ttest_rel(a.view(60, 10).mean(1), b.view(60, 10).mean(1)).pvalue
    rows = {name: z.view(60, 10) for name, z in MODELS.items()}
    for found in (
        calibration_table(MODELS, Y, cluster=[f"patient {i // 10}" for i in range(600)]),
        calibration_table(rows, Y.view(60, 10), robust=True),
    ):
        assert found[1]["log_loss_pvalue"] == pytest.approx(expected)
    with pytest.warns(CalibrationWarning, match="holds 10 entries") as seen:
        calibration_table(rows, Y.view(60, 10))
    assert len(seen) == 1


@pytest.mark.slow
def test_the_paired_loss_needs_less_data_than_the_comparison():
    found = []
    for seed in range(40):
        logits, y = multiclass(300, seed=seed)
        models = {"before": logits, "after": logits / 1.5}
        row = calibration_table(models, y, from_logits=True, **FOUR)[1]
        found.append([row["log_loss_pvalue"] < 0.05, row["rms_ece_pvalue"] < 0.05])
    loss, comparison = np.mean(found, 0)
    assert loss > comparison + 0.1, (loss, comparison)


def test_each_model_may_have_its_own_labels():
    z, y = binary(600, 1, dtype=torch.float64, power=0.7)
    y[:50] = -1
    options = {"task": "confidence", "ignore_index": -1}
    row = calibration_table({"a": Z, "b": z}, {"b": y, "a": Y}, **options)[1]
    assert (row["n"], row["accuracy"]) == pytest.approx((550, int(y[50:].sum()) / 550))
    paired = stats.ttest_rel(losses(Z, Y)[50:], losses(z, y)[50:]).pvalue
    assert row["log_loss_pvalue"] == pytest.approx(paired)
    assert row["rms_ece_pvalue"] == compare_calibration(Z, z, Y, target_b=y, **options).pvalue


def test_the_interval_is_its_formula():
    z, y = (x.numpy() for x in binary(3000, dtype=torch.float64))
    sums = (np.bincount((z * 15).astype(int), x) for x in (y - z, (y - z) ** 2, z * (1 - z)))
    d, s = abs(next(sums)) / 3000, np.sqrt(np.maximum(*sums)) / 3000
    unclear, q = d < 3 * s, stats.norm.ppf(0.95)
    spread = np.sqrt(s**2 @ np.where(unclear, 1 - 2 / np.pi, 1))
    low = d.sum() - np.sqrt(2 / np.pi) * s[unclear].sum() - q * spread
    (row,) = calibration_table({"a": z}, y, confidence_level=0.9)
    assert 0 < unclear.mean() < 1
    assert (row["ece_low"], row["ece_high"]) == pytest.approx(
        (low, d.sum() + q * np.hypot.reduce(s))
    )
    assert calibration_table({"a": [0.5] * 100}, [0, 1] * 50)[0]["ece_low"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Calibrated", "1.2 times", "4 times", "Rare, twice as often"])
def test_the_interval_covers_from_calibrated_to_far_off(name):
    ours, bootstrap = study.coverages(study.simulated()[name], 1000, repeats=600)
    assert ours >= 0.93 and (name != "Calibrated" or bootstrap == 0)


@needs_shared
def test_three_imagenet_models_have_their_published_ece():
    file = np.load(SHARED / "data/imagenet_3_models.npz")
    models, target = (dict(zip("abc", file[key].T, strict=True)) for key in ("preds", "target"))
    rows = calibration_table(models, target, task="confidence", n_bins=10)
    assert [f"{row['ece']:.2%}" for row in rows] == ["5.64%", "1.63%", "4.91%"]


@pytest.mark.parametrize(
    ("models", "target", "options", "message"),
    [
        ({}, Y, {}, "at least one name.*got none"),
        ([Z, Z], Y, {}, "got a list"),
        ({"a": Z, "b": Z[:9]}, Y, {}, r"\(600,\) and models\['b'\] \(9,\).*same length"),
        ({"a": Z, "b": Z[:9]}, {"a": Y, "b": Y[:9]}, {}, "same length"),
        (MODELS, {"raw": Y}, {}, r"no labels for the models \['mended'\]"),
        ({"a": Z, "b": Z.logit()}, Y, {}, r"Convert only models\['b'\]"),
        ({"a": Z, "b": Z.logit(), "c": Z * torch.nan}, Y, {}, "holds NaN"),
        (MODELS, Y, {"task": "regression"}, "task must be one of"),
        (MODELS, Y, {"task": "confidence", "num_classes": 3}, "contradicts task='confidence'"),
        ({"a": LOGITS}, CLASSES, FOUR | {"mode": "classwise", "average": None}, "one row for each"),
    ],
)
def test_bad_input_names_its_cause(models, target, options, message):
    with pytest.raises(ValueError, match=message):
        calibration_table(models, target, **options)


def test_probabilities_after_a_model_with_logits_draw_a_warning():
    with pytest.warns(CalibrationWarning, match="probabilities"):
        calibration_table({"a": LOGITS, "b": LOGITS.softmax(1)}, CLASSES, from_logits=True, **FOUR)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("n", [0, 1])
def test_too_few_samples_give_nan_and_a_warning(n, robust):
    with pytest.warns(CalibrationWarning, match=f"at least two samples; got {n}"):
        row = calibration_table({"a": [0.3] * n, "b": [0.3] * n}, [1] * n, robust=robust)[1]
    assert row["n"] == n
    assert np.isnan([x for key, x in row.items() if "ece" in key or "pvalue" in key]).all()


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("units", [{}, {"cluster": torch.arange(600) // 3}])
def test_a_gpu_gives_the_same_estimates(units):
    found = calibration_table({"raw": Z.cuda(), "mended": Z**1.3}, Y, **units)[1]
    expected = calibration_table(MODELS, Y, **units)[1]
    assert found | {"pvalue": 0} == pytest.approx(expected | {"pvalue": 0})
