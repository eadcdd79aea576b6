"""When a model should answer."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.metrics import roc_auc_score
from torchmetrics import MetricCollection

from benchmarks.studies import study_publishing as study
from tests import ranks
from tests.support import SHARED, assert_same, binary, feed, multiclass, needs_shared, tie_orderings
from torch_rankece import CalibrationReport, CalibrationWarning, SelectiveReport
from torch_rankece.functional import selective_report

ANSWERS = {"task": "confidence"}


@pytest.mark.parametrize(("n", "levels"), [(500, None), (500, 7), (150_000, None)])
def test_the_areas_are_those_of_scikit_learn_and_of_the_definition(n, levels):
    z, y = binary(n, levels=levels, dtype=torch.float64)
    report = selective_report(z, y, **ANSWERS)
    assert report["auroc"] == pytest.approx(roc_auc_score(y, z)) and report["n"] == n
    if levels is None:
        risks = (1 - y[z.argsort(descending=True)]).numpy().cumsum() / np.arange(1, n + 1)
        assert report["aurc"] == pytest.approx(risks.mean(), rel=1e-9)


def test_the_aurc_is_averaged_over_the_orders_of_each_tie():
    z, y = np.array([0.9, 0.9, 0.9, 0.7, 0.6, 0.6, 0.6, 0.6]), np.array([1, 0, 1, 0, 1, 0, 0, 1])
    each = [((1 - y[order]).cumsum() / np.arange(1, 9)).mean() for order in tie_orderings(-z)]
    assert selective_report(z, y, **ANSWERS)["aurc"] == pytest.approx(np.mean(each))


def walked(z, y, max_risk, level):
    """The threshold as the manual describes it, with a test at every distinct confidence."""
    fewest = math.log(1 - level) / math.log(1 - max_risk)
    starts = [int(k) for j in range(1, 99) if (k := len(z) / 1.5**j) >= 1.5 * fewest] or [len(z)]
    threshold, allowed, before = math.inf, 0, 0
    for value in np.unique(z)[::-1]:
        answered, wrong = (z >= value).sum(), (1 - y[z >= value]).sum()
        allowed += (1 - level) / len(starts) * sum(before < k <= answered for k in starts)
        if allowed and stats.binom.cdf(wrong, answered - 1, max_risk) <= allowed:
            threshold = value
        else:
            allowed = 0
        before = answered
    return threshold


def test_the_threshold_is_that_of_a_test_at_every_confidence():
    rng, found = np.random.default_rng(0), []
    for seed in range(60):
        n, levels = rng.choice([30, 150, 400]), rng.choice([None, 5, 40])
        z, y = (x.numpy() for x in binary(n, seed, levels, rng.uniform(0.1, 0.5), torch.float64))
        max_risk, level = rng.uniform(0.05, 0.3), rng.choice([0.6, 0.95])
        report = selective_report(z, y, max_risk=max_risk, confidence_level=level, **ANSWERS)
        assert report["threshold"] == walked(z, y, max_risk, level)
        answered = z >= float(report["threshold"])
        assert report["coverage"] == answered.mean()
        assert (
            report["risk"] == (1 - y[answered]).mean() if answered.any() else report["risk"].isnan()
        )
        found.append(answered.mean())
    assert min(found) == 0 and max(found) == 1 and len(set(found)) > 20


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_binary_task_is_scored_by_its_top_answer(dtype):
    z, y = binary(2000, levels=64, power=1, dtype=dtype)
    expected = selective_report(z.maximum(1 - z), (z > 0.5) == y, max_risk=0.2, **ANSWERS)
    assert 0 < expected["coverage"] < 1
    assert_same(selective_report(z, y, max_risk=0.2), expected)


def test_a_multiclass_task_is_scored_by_its_top_answer():
    logits, y = multiclass(2000)
    z, answer = logits.softmax(1).max(1)
    options = {"task": "multiclass", "num_classes": 4, "from_logits": True, "max_risk": 0.3}
    expected = selective_report(z, answer == y, max_risk=0.3, **ANSWERS)
    assert_same(selective_report(logits, y, **options), expected)


@pytest.mark.parametrize(("n", "threshold"), [(59, math.inf), (60, 0.75), (10_000, 0.75)])
def test_without_a_mistake_all_is_answered_once_there_are_enough(n, threshold):
    with pytest.warns(CalibrationWarning, match="both right and wrong"):
        report = selective_report([0.75] * n, [1] * n)
    assert report["auroc"].isnan() and (report["aurc"], report["threshold"]) == (0, threshold)


@pytest.mark.slow
@pytest.mark.parametrize("name", study.borderline(0.3))
def test_the_promise_holds_where_every_threshold_only_just_breaks_it(name):
    (ours, _), (usual, _) = study.promises(study.borderline(0.3)[name], 0.3, 1000, repeats=600)
    assert 0 < ours <= 0.05 < 0.5 < usual


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize(
    ("name", "max_risk", "least"),
    [("imagenet_3_models[0]", 0.05, 0.5), ("mixtral_answers", 0.3, 0.28)],
)
def test_the_promise_holds_on_real_predictions(name, max_risk, least):
    population = dict(study.real(SHARED / "data"))[name]
    (broken, answered), (usual, _) = study.promises(population, max_risk, 5000, repeats=300)
    assert broken <= 0.05 < 0.3 < usual and answered > least


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"max_risk": x}, "max_risk must be between") for x in (0, 1, 5, math.nan, "5%", None)),
        ({"confidence_level": 95}, "confidence_level"),
        ({"task": "multilabel", "num_labels": 2}, "no single answer"),
        ({"task": "multiclass", "num_classes": 2, "mode": "classwise"}, "no single answer"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        selective_report([[0.4, 0.6]] * 2, [[0, 1]] * 2, **options)
    with pytest.raises(ValueError, match=message):
        SelectiveReport(**options)


def test_the_metric_needs_the_exact_state_and_shares_it_with_the_report():
    with pytest.raises(ValueError, match="Leave resolution out"):
        SelectiveReport(resolution=1024)
    data, both = binary(900), MetricCollection([SelectiveReport(max_risk=0.3), CalibrationReport()])
    found, expected = feed(both, *data).compute(), selective_report(*data, max_risk=0.3)
    assert_same({key: found[f"SelectiveReport_{key}"] for key in expected}, expected)
    assert len(both.compute_groups) == 1


def test_dependent_samples_draw_a_warning():
    with pytest.warns(CalibrationWarning, match="holds 10 entries.*one entry of each row"):
        selective_report(*(x.view(30, 10) for x in binary(300)))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_gpu_gives_the_same():
    z, y = binary(5000, levels=500)
    y[::7] = -1
    options = {"max_risk": 0.2, "ignore_index": -1}
    found = feed(SelectiveReport(validate_args=False, **options), z.cuda(), y.cuda()).compute()
    assert_same({k: x.cpu() for k, x in found.items()}, selective_report(z, y, **options))


def on_ranks_uneven_and_empty_shares_give_the_value_of_one_process(rank, world):
    z, y = binary(1001, levels=300, power=1)
    for task in "binary", "confidence":
        expected = selective_report(z, y, task=task, max_risk=0.2)
        assert 0 < expected["coverage"] < 1
        for cuts in [1, 700], [0, 500], [0, 0]:
            share = (x.tensor_split(cuts[: world - 1])[rank] for x in (z, y))
            metric = SelectiveReport(task=task, max_risk=0.2)
            for batch in zip(*(x.split(64) if len(x) else () for x in share), strict=True):
                metric.update(*batch)
            assert_same(metric.compute(), expected)


def on_ranks_the_reports_give_the_bins_of_one_process(rank, world):
    z, y = binary(1001)
    found = feed(CalibrationReport(), z[rank::world], y[rank::world]).reliability_table()
    assert found == feed(CalibrationReport(sync_on_compute=False), z, y).reliability_table()


outcomes = ranks.outcomes_on(3)


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ranks.scenarios(globals()))
def test_on_ranks(outcomes, scenario):
    assert [rank[scenario] for rank in outcomes] == [None] * len(outcomes)
