"""The fits against scikit-learn and known truths, and the choice among them."""

import math
import re
from functools import partial

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar
from torch.distributions import Categorical
from torch.nn.functional import cross_entropy

from benchmarks.real_data import data_sets
from benchmarks.studies.study_fits import LINEAR, judge, of_ours
from tests.support import SHARED, needs_shared
from torch_rankece import Calibration, CalibrationWarning
from torch_rankece.functional import calibration_report, fit_calibration, multiscale_ece

FOUR = {"task": "multiclass", "num_classes": 4, "from_logits": True}
SHIFT, MIXING = torch.tensor([1.0, 0, 0, -1]), (torch.eye(4) + torch.eye(4).roll(1, 1)) / 2
TRUTHS = {
    "none": lambda z: z,
    "shift": lambda z: z + SHIFT,
    "temperature": lambda z: z / 2,
    "temperature_shift": lambda z: z / 2 + SHIFT,
    "matrix": lambda z: z @ MIXING + SHIFT,
}


def drawn(truth, n=4000, classes=4):
    logits = 2.5 * torch.randn(n, classes)
    return logits, Categorical(logits=TRUTHS[truth](logits)).sample()


def best_temperature(logits, y, weight=1.0):
    def loss(t):
        return float((cross_entropy(logits.double() / t, y, reduction="none") * weight).sum())

    return minimize_scalar(loss, bounds=(0.1, 20), options={"xatol": 1e-6}).x


@pytest.mark.parametrize("truth", TRUTHS)
def test_it_chooses_the_true_method_and_forecasts_its_loss(truth):
    result, (logits, y) = fit_calibration(*drawn(truth), **FOUR), drawn(truth, 100_000)
    assert result.method == truth and (result.matrix is None) == (truth != "matrix")
    loss = float(cross_entropy(result(logits), y))
    assert loss < 1.01 * cross_entropy(TRUTHS[truth](logits), y)
    assert result.after["log_loss"] == pytest.approx(loss, abs=0.04)
    by_hand = logits.double() / result.temperature
    by_hand = by_hand if result.matrix is None else by_hand @ result.matrix
    torch.testing.assert_close(
        result(logits).softmax(1), (by_hand + result.shift).softmax(1).float()
    )


def test_the_temperature_is_the_optimum_with_or_without_weights():
    (logits, y), weight = drawn("temperature"), torch.rand(4000) ** 4
    for w in None, weight:
        result = fit_calibration(logits, y, method="temperature", sample_weight=w, **FOUR)
        expected = best_temperature(logits, y, 1.0 if w is None else w)
        assert result.temperature == pytest.approx(expected, rel=1e-4)


def test_a_binary_fit_is_scikit_learns_logistic_regression():
    linear_model = pytest.importorskip("sklearn.linear_model")
    z = 3 * torch.randn(20_000)
    y = (z / 2 - 1).sigmoid().bernoulli()
    peer = linear_model.LogisticRegression(C=1e12, tol=1e-9).fit(z[:, None].double(), y)
    result = fit_calibration(z.sigmoid().double(), y)
    found = 1 / float(result.temperature), float(result.shift)
    assert found == pytest.approx((peer.coef_.item(), peer.intercept_.item()), rel=2e-3)
    threshold = float(str(result).split("new probability with ")[1].split(".\n")[0].rstrip("."))
    clear = z.abs() > 0.01
    assert torch.equal((result(z.sigmoid()) > threshold)[clear], (z > 0)[clear])


def test_before_holds_the_reports_figures():
    logits, y = drawn("temperature")
    before, report = (
        fit_calibration(logits, y, **FOUR).before,
        calibration_report(logits, y, **FOUR),
    )
    expected = {key: float(report[key]) for key in ("multiscale_ece", "ece", "rank_ece")}
    expected["log_loss"] = float(cross_entropy(logits, y))
    expected["accuracy"] = float((logits.argmax(1) == y).double().mean())
    assert before == pytest.approx(expected, rel=1e-3)


def test_after_does_not_flatter_a_fit_with_many_parameters():
    logits, y = drawn("none", 300, 30)
    result = fit_calibration(logits, y, method="temperature_shift", **FOUR | {"num_classes": 30})
    assert cross_entropy(result(logits), y) < result.before["log_loss"] < result.after["log_loss"]


def test_a_cluster_stays_in_one_fold():
    logits, y = drawn("none", 60, 10)
    data, options = (logits.repeat(20, 1), y.repeat(20)), FOUR | {"num_classes": 10}
    assert fit_calibration(*data, **options).matrix is not None  # Copies leak across the folds.
    result = fit_calibration(*data, cluster=torch.arange(60).repeat(20), **options)
    assert result.method in ("none", "temperature")


def test_the_result_does_not_depend_on_the_order_or_the_seed():
    logits, y = drawn("temperature_shift", 500)
    first, order = fit_calibration(logits, y, **FOUR), torch.randperm(500)
    assert fit_calibration(logits, y, **FOUR) == first
    assert fit_calibration(logits[order], y[order], **FOUR).after == pytest.approx(
        first.after, 1e-4
    )


@pytest.mark.slow
def test_calibrated_data_loses_under_a_hundredth_of_its_loss():
    logits, y = drawn("none", 50_000)
    fits = [fit_calibration(*drawn("none", 200), **FOUR) for _ in range(20)]
    assert np.mean([cross_entropy(x(logits), y) for x in fits]) < 1.01 * cross_entropy(logits, y)


def test_a_list_of_methods_can_keep_every_decision():
    logits, y = drawn("temperature_shift")
    result = fit_calibration(logits, y, method=["none", "temperature"], **FOUR)
    assert result.method == "temperature" and "No top class changes" in str(result)
    assert torch.equal(result(logits).argmax(1), logits.argmax(1))
    free = fit_calibration(logits, y, **FOUR)
    changed = (free(logits).argmax(1) != logits.argmax(1)).double().mean()
    assert f"changes for {changed:.1%} of" in str(free)


def test_each_label_gets_its_own_method():
    z = 2 * torch.randn(20_000, 3)
    y = (z / torch.tensor([1, 2, 1]) + torch.tensor([0, 0, 1])).sigmoid().bernoulli()
    result = fit_calibration(z, y, task="multilabel", num_labels=3, from_logits=True)
    assert result.method == "temperature_shift" and result.temperature[0] == 1
    assert result.temperature.tolist() == pytest.approx([1, 2, 1], rel=0.06)
    assert result.shift.tolist() == pytest.approx([0, 0, 1], abs=0.06)
    assert torch.equal(result(z).sigmoid() > result.shift.sigmoid().float(), z > 0)


def test_certain_answers_stand_halfway_to_the_nearest_other_prediction():
    p = torch.tensor([0.0, 0.2, 0.8, 1.0], dtype=torch.float64)
    true = (torch.tensor([0.1, 0.2, 0.8, 0.9]).logit() / 2).sigmoid()
    result = fit_calibration(p.repeat(5000), true.repeat(5000).bernoulli())
    assert result(p).tolist() == pytest.approx(true.tolist(), abs=0.02)
    assert result(p[[0, 3]]).tolist() == pytest.approx(result([0.1, 0.9]).tolist())
    assert math.isfinite(result.before["log_loss"]) and "exactly 0" in str(result)


def test_confidences_that_say_nothing_all_get_the_base_rate():
    p = torch.tensor([0.8, 0.9, 0.95]).repeat(1000)
    for y in torch.arange(3000) // 3 % 5 < 3, (1.4833 - p).bernoulli():
        result = fit_calibration(p, y)
        assert result(p[:3]).tolist() == pytest.approx([0.6] * 3, abs=0.03)
        assert result.temperature > 0


@pytest.mark.slow
def test_a_drift_in_rare_events_mostly_gets_a_shift_alone():
    months = -5.5 + torch.randn(20, 3000)
    fits = [fit_calibration(z, (z + 0.8).sigmoid().bernoulli(), from_logits=True) for z in months]
    shifts = [float(x.shift) for x in fits if x.method == "shift"]
    assert len(shifts) >= 12 and np.mean(shifts) == pytest.approx(0.8, abs=0.12)


def test_a_finite_mask_does_not_drag_the_fit_and_stays_a_mask():
    logits, y = drawn("temperature")
    logits[0, y[0]] = -9999
    with pytest.warns(CalibrationWarning, match="leave out 1 of"):
        result = fit_calibration(logits, y, method="temperature", **FOUR)
    assert result.temperature == pytest.approx(best_temperature(logits[1:], y[1:]), rel=1e-4)
    assert result(logits).softmax(1)[0, y[0]] == 0


def test_where_every_label_is_the_same_no_shift_is_tried():
    margin, options = 1 + 2 * torch.randn(3000, 1), FOUR | {"num_classes": 2}
    data = torch.cat([margin, 0 * margin], 1), torch.zeros(3000).long()
    with pytest.warns(CalibrationWarning, match=r"classes \[1\]"):
        result = fit_calibration(*data, **options)
    assert result.method == "temperature" and "the same label" in str(result)
    with pytest.raises(ValueError, match="Every label is the same"):
        fit_calibration(*data, method="shift", **options)


def test_a_vocabulary_gets_a_temperature():
    logits, y = drawn("temperature", 400, 5000)
    options = FOUR | {"num_classes": 5000}
    result = fit_calibration(logits, y, **options)
    assert result.temperature == pytest.approx(best_temperature(logits, y), rel=2e-3)
    assert result.before["log_loss"] == pytest.approx(float(cross_entropy(logits, y)), rel=1e-4)
    with pytest.raises(ValueError, match="only a temperature"):
        fit_calibration(logits, y, method="shift", **options)


def test_no_samples_one_sample_and_no_wrong_answer():
    with pytest.raises(ValueError, match="no samples"):
        fit_calibration([], [])
    assert "none could be held out" in str(fit_calibration([0.3], [1]))
    result = fit_calibration([0.2, 0.9] * 50, [0, 1] * 50, method=["none", "temperature"])
    assert result.method == "none" and "Every answer is right" in str(result)


@pytest.mark.slow
def test_a_handful_of_events_seldom_gets_a_fit():
    logits = -4.4 + torch.randn(30, 200)
    fits = [fit_calibration(z, z.sigmoid().bernoulli(), from_logits=True) for z in logits]
    assert sum(x.method != "none" for x in fits) <= 4


@needs_shared
@pytest.mark.slow
def test_real_predictions_reach_the_known_losses():
    files = dict(data_sets(SHARED / "data"))
    fits = {x: partial(of_ours, x) for x in (*LINEAR, "auto")}
    losses = {k: x["loss"] for k, x in judge(files["agnews_gpt2"], None, 3, 0, fits).items()}
    assert losses["auto"] < 1.01 * min(*losses.values(), 0.697 + 0.01)  # A split moves it by 0.01.
    p, y = files["mixtral_answers"][:2]
    assert multiscale_ece(fit_calibration(p[::2], y[::2])(p[1::2]), y[1::2]).sqrt() < 0.03


def test_the_choice_follows_the_weights():
    z = 2.5 * torch.randn(4000, 4)
    is_sharp = torch.arange(4000) < 3800
    y = Categorical(logits=z / torch.where(is_sharp, 1, 3)[:, None]).sample()
    options = FOUR | {"method": ["none", "temperature"]}
    assert fit_calibration(z, y, sample_weight=1e-3 + ~is_sharp, **options).method == "temperature"


def test_the_shift_of_two_columns_is_that_of_their_difference():
    z = 2 * torch.randn(3000, 2)
    margin = z[:, 1] - z[:, 0]
    result = fit_calibration(
        z, (margin + 1).sigmoid().bernoulli(), method="shift", from_logits=True
    )
    assert result.shift == pytest.approx(1, abs=0.15)
    torch.testing.assert_close(result(z).diff()[:, 0], margin + float(result.shift))


def test_a_confidence_changes_no_answer_and_its_range_is_given():
    p = 0.7 + 0.3 * torch.rand(2000)
    y = (2 * p - 1.3).bernoulli()
    result = fit_calibration(p, y, task="confidence")
    assert torch.equal(result(p), fit_calibration(p, y)(p))
    assert result.before["accuracy"] == result.after["accuracy"] == pytest.approx(float(y.mean()))
    assert "No answer changes" in str(result) and "decision" not in str(result)
    ends = re.search(r"run from (\S+) to (\S+)\.", str(result)).groups()
    assert list(map(float, ends)) == pytest.approx(list(map(float, result(p).aminmax())), abs=0.005)
    assert f", ECE {result.before['ece']:.1%} ->" in str(result)


def test_a_threshold_is_given_only_if_it_can_be_used():
    stored = fit_calibration([0.2, 0.7] * 20, [0, 1, 1, 1] * 10, method="shift").to_dict()
    assert "probability with 4.54e-05." in str(Calibration.from_dict(stored | {"shift": -10.0}))
    for shift in -40.0, 40.0:
        assert "from the old predictions" in str(Calibration.from_dict(stored | {"shift": shift}))
