"""Inputs on which a sentence of the summary could be false, by each way of asking for it."""

import math
import re

import pytest
import torch

from benchmarks.real_data import log_loss
from benchmarks.studies import study_summary as study
from tests.summary.routes import classes, every_way, of_callback, of_report
from torch_rankece import calibrate
from torch_rankece._summary import trials
from torch_rankece.functional import calibration_summary, fit_calibration, group_report


@every_way
@pytest.mark.parametrize("mode", ["confidence", "classwise"])
def test_a_model_that_is_always_right_and_sure(summary, mode):
    y = torch.randint(3, (30, 7))
    text = summary(60 * torch.eye(3)[y].movedim(-1, 1), y, robust=True, **classes(3, mode=mode))
    assert "Next step:" in text and "-0" not in text and "An error" not in text


@every_way
def test_pairs_with_the_winner_first(summary):
    margin = 1 + 2 * torch.randn(3000, 1)
    text = summary(torch.cat([margin, 0 * margin], 1), torch.zeros(3000).long(), **classes(2))
    assert "accuracy goes" not in text and "calibrate" in text.splitlines()[-1]
    assert ("Every label is the same" in text) == (summary is not of_report)
    assert "Every label is the same" in summary(margin[:, 0], torch.ones(3000), from_logits=True)


@every_way
def test_a_classwise_summary_counts_each_wrong_answer_once(summary):
    logits, y, *_ = study.distorted((4000, 5), lambda x: 2 * x, scale=12)
    counted = re.findall(
        r"mistakes to be \S+ and it was (\d+)", summary(logits, y, **classes(5, mode="classwise"))
    )
    assert counted == ([] if summary is of_report else [str(int((logits.argmax(1) != y).sum()))])


@pytest.mark.slow
@every_way
def test_a_fifth_more_of_a_rare_outcome_is_not_slight(summary):
    p = (-4.6 + 0.7 * torch.randn(100_000)).sigmoid()
    text = summary(p, torch.bernoulli(1.2 * p))
    assert "slight" not in text and "call calibrate" in text


@pytest.mark.slow
def test_a_constant_offset_does_not_change_sign():
    predictions = 0.3 + 0.6 * torch.rand(150, 400)
    texts = [of_report(p, torch.bernoulli(p - 0.08), resolution=2**16) for p in predictions]
    assert not any("The error changes sign" in x or "would not mend" in x for x in texts)


@pytest.mark.slow
@every_way
def test_an_error_in_a_group_and_a_small_one_overall(summary):
    p, groups = torch.rand(100_000) * 0.8 + 0.1, torch.arange(100_000) % 10
    first = summary(p, torch.bernoulli(p - 0.002 - 0.04 * (groups == 0)), groups).splitlines()[0]
    assert "within groups, and one under 1 point in all the data" in first


@pytest.mark.slow
@every_way
def test_a_fit_for_each_group_counts_the_rarer_outcome(summary):
    p, groups = (-4.5 + torch.randn(30_000)).sigmoid(), torch.arange(30_000) % 3
    y = torch.bernoulli((p * torch.tensor([0.4, 1, 2])[groups]).clamp(max=1))
    assert "each group with at least 20 of each outcome" in summary(p, y, groups)
    assert "for each group" not in summary(p[:1500], y[:1500], groups[:1500])


@every_way
def test_confidences_that_vary_too_much_and_are_too_low(summary):
    p = 0.6 + 0.4 * torch.rand(5000)
    text = summary(p, torch.bernoulli(0.83 + 0.3 * (p - 0.8)))
    assert "too spread out, and on average too low" in text and "overconfident" not in text


@every_way
def test_a_calibrated_model_gets_two_lines(summary):
    p = torch.rand(5000)
    assert len(summary(p, torch.bernoulli(p)).splitlines()) == 2


def test_after_fit_the_advice_starts_from_a_checkpoint_and_only_then_is_a_fit_tried(monkeypatch):
    calls, choose = [], trials.choose
    monkeypatch.setattr(trials, "choose", lambda *x, **k: calls.append(1) or choose(*x, **k))
    logits, y, *_ = study.distorted((1000, 4), lambda x: 2 * x)
    step = of_callback(logits, y, epochs=3, **classes(4)).splitlines()[-1]
    assert "load the checkpoint that you will ship" in step and len(calls) == 1


@pytest.mark.parametrize("repeats", [4, pytest.param(30, marks=pytest.mark.slow)])
def test_no_pure_temperature_is_said_to_be_beyond_our_fits(repeats):
    designs = (study.distorted((2000,), lambda x: 1.15 * x) for _ in range(repeats))
    texts = [study.summary(x) for x in designs]
    assert any("too small to be sure of" in x for x in texts)
    assert not any("would not mend" in x for x in texts)


def test_an_error_that_our_fits_are_said_not_to_mend_stays_after_them():
    data = study.wave(6000, 12, 0.12)
    assert "would not mend" in study.summary(data)
    assert "would not mend" in study.summary(study.mended(data, data, "shared"))


@pytest.mark.parametrize("summary", [calibration_summary, of_callback])
def test_data_without_a_mistake_is_not_blamed_on_the_fits(summary):
    y = torch.randint(10, (1000,))
    logits = 0.3 * torch.randn(1000, 10) + 4.5 * torch.eye(10)[y]
    assert "no mistake to fit on" in summary(logits, y, **classes(10)).splitlines()[-1]


def test_what_a_fit_on_little_data_leaves_is_mended_by_one_on_more():
    few, many, new = (study.distorted((n,), lambda x: 2 * x + 1) for n in (80, 10_000, 5000))
    assert "that fit may need more data" in study.summary(study.mended(few, new, "shared"))
    assert "call calibrate" not in study.summary(study.mended(many, new, "shared"))


def bent(n, *classes):
    """A model whose unsure predictions are about right, and whose sure ones far too sure."""
    return study.distorted((n, *classes), lambda x: x + x**3 / 8)


@pytest.mark.parametrize("summary", [calibration_summary, of_callback])
@pytest.mark.parametrize("shape", [(), (4,)])
def test_a_gain_that_needs_the_spline_comes_with_the_call_that_gives_it(summary, shape):
    data, new = bent(4000, *shape), bent(20_000, *shape)
    step = summary(*data[:2], **data.options).splitlines()[-1]
    assert "fold=False" in step and "as_module()" in step
    promised = map(float, re.search(r"by about (\S+)%, and by (\S+)% with", step).groups())
    classes, options = (
        math.prod(shape),
        {k: x for k, x in data.options.items() if k != "from_logits"},
    )
    model = torch.nn.Linear(classes, classes).double()
    model.load_state_dict({"weight": torch.eye(classes), "bias": torch.zeros(classes)})
    batches = [(data.preds.view(-1, classes), data.target)]

    def gain(model):
        logits = model(new.preds.view(-1, classes)).detach().squeeze(1)
        return 100 - 100 * log_loss(new._replace(preds=logits)) / log_loss(new)

    after = calibrate(model, batches, fold=False, **options).as_module()
    with_spline = gain(torch.nn.Sequential(model, after))
    calibrate(model, batches, **options)
    assert [with_spline, gain(model)] == pytest.approx(list(promised), abs=3)
    assert with_spline > gain(model) + 1


def test_with_absent_classes_only_what_fit_calibration_keeps_to_is_advised():
    logits, y, options = study.distorted((4000, 6), lambda x: 2 * x)[:3]
    data = logits[y < 3], y[y < 3]
    text = calibration_summary(*data, **options)
    with pytest.warns(UserWarning, match="change no decision"):
        result = fit_calibration(*data, **options)
    gain = 100 - 100 * result.after["log_loss"] / result.before["log_loss"]
    assert "Some classes never occur" in text and "accuracy goes" not in text
    assert float(re.search(r"by about (\S+)%", text)[1]) == pytest.approx(gain, abs=1)


@pytest.mark.parametrize("shape", [(1000,), (1000, 3)])
def test_labels_in_another_order_get_no_advice_to_fit(shape):
    logits, y, options = study.calibrated(*shape)[:3]
    step = calibration_summary(logits, y.max() - y, **options).splitlines()[-1]
    assert "Renumber the labels" in step and "calibrate" not in step


@every_way
@pytest.mark.parametrize("robust", [False, True])
def test_predictions_in_the_wrong_order_are_called_reversed(summary, robust):
    p = 0.5 + torch.rand(1000) / 2
    text = summary(p, (1.3 - p).bernoulli(), robust=robust)
    assert "Direction: reversed. Higher predictions come true less often." in text
    assert "reversed" not in summary(p, (0.3 + p / 4).bernoulli(), robust=robust)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("value", [0.1, 0.3, 0.7, 0.9])
def test_equal_predictions_have_no_order(value, robust):
    z = torch.full((999,), value, dtype=torch.float64)
    text = of_report(z, torch.arange(999) % 2, robust=robust)
    assert f"Direction: too {'high' if value > 0.5 else 'low'}" in text


@every_way
def test_a_confidence_gets_the_words_of_an_answer(summary):
    confidence = 0.97 + 0.02 * torch.rand(2000)
    right = (confidence - 0.05).bernoulli()
    text = summary(confidence, right, task="confidence")
    gap = 100 * (confidence - right).mean()
    assert f"overconfident. On average, the confidence in the answer is {gap:.1f} points" in text
    assert re.search(rf"mistakes to be \d+, and it was {int((1 - right).sum())}\.", text)
    assert "too high" in summary(confidence, right) and "top answer" not in text


def test_a_confidence_below_a_half_is_no_mistake_in_itself():
    confidence = torch.tensor([0.02, 0.98]).repeat(500)
    assert "mistakes" in calibration_summary(confidence, confidence.bernoulli())
    assert "mistakes" not in of_report(confidence, confidence.bernoulli(), task="confidence")


@pytest.mark.parametrize(("certain", "words"), [([1], "1"), ([0], "0"), ([0, 1], "0 and 1")])
def test_the_certain_predictions_that_were_wrong_are_named(certain, words):
    p = torch.cat([0.25 + torch.rand(500) / 2, torch.tensor([0.0, 1.0])])
    z = torch.tensor(certain * 5).float()
    text = of_report(torch.cat([p, z]), torch.cat([p.bernoulli(), 1 - z]))
    assert f"Some predictions of exactly {words} were wrong" in text


def two_groups(*positives):
    """Groups of 400 predictions of 1/2, with so many positives each."""
    y = (torch.arange(400) < torch.tensor(positives)[:, None]).flatten()
    return torch.full((len(y),), 0.5), y, torch.arange(len(y)) // 400


def marked(data):
    report = group_report(*data)
    return [float(x) for key, x in report.items() if key.startswith("pvalue_adjusted") and x < 0.05]


@every_way
def test_once_anything_is_found_the_groups_are_counted_as_their_report_counts_them(summary):
    data = two_groups(222, 150)
    assert len(marked(data)) == 2 and max(marked(data)) > 0.025
    assert "Groups: 2 of 2 are off" in summary(*data)


@every_way
def test_a_group_alone_needs_half_the_level_and_the_summary_says_so(summary):
    data = two_groups(224, 190)
    assert len(marked(data)) == 1 and marked(data)[0] > 0.025
    text = summary(*data)
    assert text.startswith("No error") and "none is needed" not in text
    assert "mark 1. The summary is stricter" in text
    assert summary(*data, confidence_level=0.9).startswith("An error was found within groups")


@every_way
def test_the_groups_intervals_have_the_summarys_level(summary):
    data = two_groups(280, 120)
    low = 100 * group_report(*data, confidence_level=0.999)["multiscale_ece_low_group_0"].sqrt()
    listed = re.search(r"group 0: .*\((\S+) to", summary(*data, confidence_level=0.999))
    assert low - 1 < float(listed[1]) <= low


def test_downsampled_negatives_are_judged_by_the_positives_that_were_kept():
    z = (0.8 * torch.randn(400_000, dtype=torch.float64) - 7.3).sigmoid()
    y = z.bernoulli()

    def of_first(n):
        kept = ((y == 1) | (torch.arange(len(y)) % 100 == 0))[:n].nonzero()[:, 0]
        return calibration_summary(z[kept], y[kept], sample_weight=100 - 99 * y[kept])

    text = of_first(400_000)
    share = re.search(r"weighted share of positives to be \S+, and it was (\S+)%", text)[1]
    assert text.startswith("No error")
    assert float(share) == pytest.approx(100 * float(y.mean()), rel=0.02)
    assert "twofold" in of_first(10_000)


def test_rows_that_hold_counts_are_to_be_repeated():
    p = torch.linspace(0.05, 0.6, 10, dtype=torch.float64)
    clicks = (500 * (0.6 * p.logit() - 0.5).sigmoid()).long()
    preds, target, count = p.repeat(2), torch.arange(20) < 10, torch.cat([clicks, 500 - clicks])
    text = calibration_summary(preds, target, sample_weight=count)
    assert "too little data" in text and "repeat_interleave" in text.splitlines()[-1]
    text = calibration_summary(preds.repeat_interleave(count), target.repeat_interleave(count))
    assert text.startswith("An error was found:") and "from 5,000 predictions" in text


@pytest.mark.parametrize("count", [300, 20_000])
def test_many_classes_get_a_temperature(count):
    logits, y, *_ = study.distorted((200, count), lambda x: 2 * x, scale=4)
    assert "a temperature should lower" in calibration_summary(logits.float(), y, **classes(count))
