"""The function, the metrics and the callback try the same fit, or say that they tried none."""

import re

import pytest
import torch

from benchmarks.studies import study_summary as study
from tests.summary.routes import classes, of_callback, of_report
from torch_rankece._fit import sample
from torch_rankece._summary import numbers, trials
from torch_rankece.functional import calibration_summary, fit_calibration

UNTRIED = re.compile("no fit was tried here|tried only in part here")


def but_the_call(text):
    """Leave out how to call `calibrate`, which the callback words for Lightning."""
    return re.sub(r"(Next step: )[^\n]*call calibrate.*?(On new|Some )", r"\1\2", text)


def stated_gain(text):
    return re.search(r"lower the log loss by about (\S+%)", text)[1]


def real_gain(*data, **options):
    result = fit_calibration(*data, **options)
    return 1 - result.after["log_loss"] / result.before["log_loss"]


# About half of the data sets that each design draws are advised a fit.
BORDERLINE = {
    "binary": lambda: study.distorted((1000,), lambda x: x + 0.2),
    "float32": lambda: (x := BORDERLINE["binary"]())._replace(preds=x.preds.float()),
    "ties": lambda: study.distorted((1000,), lambda x: (1.3 * x).round(decimals=1)),
    "multilabel": lambda: study.labels(600, 0, 0.22, count=2),
    "groups": lambda: study.by_group(1000, 0.3),
    "multiclass": lambda: study.distorted((600, 4), lambda x: 1.2 * x),
}


@pytest.mark.parametrize("repeats", [1, pytest.param(10, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", BORDERLINE)
def test_on_borderline_data_all_three_say_the_same(name, repeats):
    advised = set()
    for _ in range(repeats):
        preds, target, options, _, groups = BORDERLINE[name]()
        data = preds, target, groups if groups is None else torch.tensor(groups)
        text, of_state = calibration_summary(*data, **options), of_report(*data, **options)
        assert but_the_call(of_callback(*data, **options)) == but_the_call(text)
        assert UNTRIED.search(of_state) if name == "multiclass" else of_state == text
        advised.add("lower the log loss" in text)
    assert len(advised) == min(repeats, 2)


@pytest.mark.parametrize("from_logits", [False, True])
def test_a_metric_tries_the_very_fit_of_fit_calibration(from_logits):
    logits, y, *_ = study.distorted((2000,), lambda x: 1.5 * x + 0.5)
    data = logits if from_logits else logits.sigmoid(), y
    expected = numbers.percent(real_gain(*data, from_logits=from_logits))
    assert stated_gain(of_report(*data, from_logits=from_logits)) == expected


@pytest.mark.parametrize("summary", [of_report, of_callback])
@pytest.mark.parametrize("state", [{"robust": True}, {"resolution": 1024}])
def test_a_state_of_sums_says_that_it_tried_no_fit_and_names_a_call_that_does(summary, state):
    logits, y, *_ = study.calibrated(1500)
    for scale, call in (1, "calibration_summary"), (2, "call calibrate"):
        step = summary(scale * logits, y, from_logits=True, **state).splitlines()[-1]
        assert step.startswith("Next step: no fit was tried here.") and call in step
        assert "none is needed" not in step and "log loss" not in step
    assert not UNTRIED.search(calibration_summary(logits, y, from_logits=True, robust=True))


@pytest.mark.slow
def test_groups_for_which_no_fit_was_tried_get_the_call_for_each_group():
    logits, y, groups = 2 * torch.randn(3000, 2), torch.rand(3000, 2), torch.arange(3000) % 2
    y = y < (logits + 0.7 - 1.4 * groups[:, None]).sigmoid()
    options = {"task": "multilabel", "num_labels": 2, "from_logits": True}
    for summary in of_report, calibration_summary:
        step = summary(logits, y, groups, robust=True, **options).splitlines()[-1]
        assert UNTRIED.search(step) and "fit_calibration for each group" in step
    assert "one for each group" in of_report(logits, y, groups, **options)


def test_logits_that_the_state_rounded_to_a_wrong_certainty_get_no_figure_from_it():
    true = 2 * torch.randn(2000)
    data = 12 * true, true.sigmoid().bernoulli()
    for text in of_report(*data, from_logits=True), of_callback(*data, key="logits"):
        assert UNTRIED.search(text) and "call calibrate" in text
    text = calibration_summary(*data, from_logits=True)
    assert stated_gain(text) == numbers.percent(real_gain(*data, from_logits=True))


def test_a_state_beyond_the_fits_limit_is_thinned_evenly(monkeypatch):
    z = torch.tensor([0.1, 0.9]).repeat_interleave(10_000)
    y = torch.arange(20_000) % 10 < torch.where(z > 0.5, 7, 3)
    expected, sizes, choose = of_report(z, y), [], trials.choose
    monkeypatch.setattr(sample, "_USUAL_LOGITS", 6000)
    monkeypatch.setattr(sample, "_LEAST_ROWS", 3000)
    monkeypatch.setattr(
        trials, "choose", lambda x, *a, **k: sizes.append(len(x.label)) or choose(x, *a, **k)
    )
    assert stated_gain(of_report(z, y)) == stated_gain(expected) and sizes == [3000]


def test_a_callback_that_kept_fewer_rows_than_the_function_rules_no_fit_out(monkeypatch):
    logits, y, *_ = study.calibrated(2000, 3)
    assert "none is needed" in of_callback(logits, y, **classes(3))
    monkeypatch.setattr(trials, "_CALLBACK_ROWS", 500)
    step = of_callback(logits, y, **classes(3)).splitlines()[-1]
    assert UNTRIED.search(step) and "calibration_summary" in step


def test_beyond_a_hundred_labels_the_call_that_tries_a_fit_is_fit_calibration():
    z = torch.rand(300, 101)
    step = calibration_summary(z, z.bernoulli(), task="multilabel", num_labels=101).splitlines()[-1]
    assert step.startswith("Next step: no fit was tried here.") and "fit_calibration" in step


@pytest.mark.parametrize("repeats", [1, pytest.param(5, marks=pytest.mark.slow)])
@pytest.mark.parametrize("shift", [0, 0.6])
def test_a_fit_for_each_group_is_advised_only_if_the_groups_differ(shift, repeats):
    group = torch.arange(4000) % 2
    for logits in 2 * torch.randn(repeats, 4000):
        y = (logits + shift * (2 * group - 1)).sigmoid().bernoulli()
        text = of_report(2.5 * logits, y, group, from_logits=True)
        assert ("one for each group" in text) == (shift > 0)
