"""Inputs on which a sentence of the summary could be false, by each way of asking for it."""

import contextlib
import io
import re

import lightning.pytorch as pl
import pytest
import torch
from torch.utils.data import DataLoader

from benchmarks.studies import study_summary as study
from tests.lightning.models import trainer
from torch_rankece import CalibrationCallback, CalibrationReport, GroupReport, RobustReport
from torch_rankece._summary import trials
from torch_rankece.functional import calibration_summary


class Relay(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.zeros(()))

    def validation_step(self, batch):
        return batch

    def training_step(self, batch):
        return self.weight**2

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def of_report(preds, target, groups=None, robust=False, **options):
    if groups is None:
        report = (RobustReport if robust else CalibrationReport)(**options)
        report.update(preds, target)
    else:
        report = GroupReport(group_names=groups.unique().tolist(), **options)
        report.update(preds, target, groups)
    return report.summary()


def of_callback(preds, target, groups=None, epochs=0, **options):
    batch = {"preds": preds, "target": target}
    if groups is not None:
        batch["site"] = groups
        options |= {"group_by": "site", "group_names": groups.unique().tolist()}
    run = trainer(CalibrationCallback(summary=True, **options), max_epochs=epochs)
    loader = DataLoader([batch], None)
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        run.fit(Relay(), loader, loader) if epochs else run.validate(Relay(), loader, verbose=False)
    return printed.getvalue().strip().split("\n", 1)[1]


every_way = pytest.mark.parametrize("summary", [calibration_summary, of_report, of_callback])


def classes(count, **more):
    return {"task": "multiclass", "num_classes": count, "from_logits": True, **more}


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


@every_way
def test_a_fifth_more_of_a_rare_outcome_is_not_slight(summary):
    p = (-4.6 + 0.7 * torch.randn(100_000)).sigmoid()
    text = summary(p, torch.bernoulli(1.2 * p))
    assert "slight" not in text and "call calibrate" in text


def test_a_constant_offset_does_not_change_sign():
    predictions = 0.3 + 0.6 * torch.rand(150, 400)
    texts = [of_report(p, torch.bernoulli(p - 0.08)) for p in predictions]
    assert not any("The error changes sign" in x or "no smooth" in x for x in texts)


@every_way
def test_an_error_in_a_group_and_a_small_one_overall(summary):
    p, groups = torch.rand(100_000) * 0.8 + 0.1, torch.arange(100_000) % 10
    first = summary(p, torch.bernoulli(p - 0.002 - 0.04 * (groups == 0)), groups).splitlines()[0]
    assert "within groups, and one under 1 point in all the data" in first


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
    monkeypatch.setattr(trials, "choose", lambda *x: calls.append(1) or choose(*x))
    logits, y, *_ = study.distorted((1000, 4), lambda x: 2 * x)
    step = of_callback(logits, y, epochs=3, **classes(4)).splitlines()[-1]
    assert "load the checkpoint that you will ship" in step and len(calls) == 1


@pytest.mark.parametrize("count", [300, 20_000])
def test_many_classes_get_a_temperature(count):
    logits, y, *_ = study.distorted((200, count), lambda x: 2 * x, scale=4)
    assert "a temperature should lower" in calibration_summary(logits.float(), y, **classes(count))
