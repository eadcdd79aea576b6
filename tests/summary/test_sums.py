"""A report has only sums, from which it estimates the gain that the function cross-validates."""

import re

import pytest
import torch

from torch_rankece import CalibrationReport, GroupReport, RobustReport
from torch_rankece.functional import fit_calibration


@pytest.mark.parametrize("make", [CalibrationReport, RobustReport])
@pytest.mark.parametrize(
    ("mean", "spread", "slope", "shift"),
    [(0, 1, 2, 0), (0, 2, 0.5, 0), (0, 1, 1, -1), (-4, 1, 1, 1), (1.3, 0.3, 0.3, 1.7)],
)
def test_the_estimate_is_near_the_held_out_gain(make, mean, spread, slope, shift):
    true = mean + spread * torch.randn(6000)
    data, report = (slope * true + shift, true.sigmoid().bernoulli()), make(from_logits=True)
    report.update(*data)
    result = fit_calibration(*data, from_logits=True)
    gain = 100 - 100 * result.after["log_loss"] / result.before["log_loss"]
    stated = float(re.search(r"by about (\S+)%", report.summary())[1])
    assert stated == pytest.approx(gain, rel=0.06)


def test_a_loss_that_the_sums_cannot_hold_is_given_as_a_bound():
    true = 2 * torch.randn(4000)
    data, report = (12 * true, true.sigmoid().bernoulli()), CalibrationReport(from_logits=True)
    report.update(*data)
    result = fit_calibration(*data, from_logits=True)
    stated = float(re.search(r"by at least (\S+)%", report.summary())[1])
    assert 50 < stated <= 100 - 100 * result.after["log_loss"] / result.before["log_loss"]


@pytest.mark.parametrize(("shift", "expected"), [(0, 0), (0.6, 30)])
def test_a_fit_for_each_group_is_advised_only_if_the_groups_differ(shift, expected):
    advised, group = 0, torch.arange(6000) % 2
    for _ in range(30):
        logits, report = 2 * torch.randn(6000), GroupReport(group_names=[0, 1], from_logits=True)
        report.update(2.5 * logits, (logits + shift * (2 * group - 1)).sigmoid().bernoulli(), group)
        advised += "one for each group" in report.summary()
    assert advised == expected
