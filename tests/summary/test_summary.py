"""The summary's verdicts, directions and advice, and the figure of the groups."""

import io

import numpy as np
import pytest
import torch

from benchmarks.studies import study_groups
from tests.support import binary, multiclass
from torch_rankece import CalibrationReport, GroupReport, RobustReport
from torch_rankece.functional import calibration_summary, fit_calibration
from torch_rankece.plot import plot_groups

ODD = ["a/b", "../x", "$x$", "$\\bad{", "Zürich", "two\nlines", ""]
CLASSWISE = {"task": "multiclass", "num_classes": 4, "mode": "classwise", "from_logits": True}


def shifted(shifts, n=1500):
    """Logits, labels and groups, where each group's logits are too high by its shift."""
    groups = torch.arange(len(shifts)).repeat(n)
    true = 2 * torch.randn(len(groups))
    return true + torch.tensor(shifts)[groups], torch.bernoulli(true.sigmoid()), groups


def scaled(logits, y, **options):
    """Return the last fifth, after a fit to the rest."""
    cut, options = len(y) * 4 // 5, options | {"from_logits": True}
    return fit_calibration(logits[:cut], y[:cut], **options)(logits[cut:]), y[cut:]


def findings(text):
    """Leave out the next step, for which a robust report can try no fit."""
    return text.split("Next step")[0]


@pytest.mark.slow
@pytest.mark.parametrize(("task", "model"), study_groups.cases())
def test_the_verdict_and_the_direction(task, model):
    assert study_groups.share_right(task, model, repeats=5) >= 0.8


def test_a_binary_model_can_be_overconfident_without_bias():
    text = calibration_summary([0.1, 0.9] * 500, [0, 1] * 350 + [1, 0] * 150)
    assert "about 20 percentage points" in text and "Direction: overconfident." in text


@pytest.mark.slow
def test_a_tiny_pvalue_beside_a_small_error_is_slight():
    text = calibration_summary(torch.full((10**6,), 0.5), torch.arange(10**6) % 1000 < 505)
    assert "slight" in text.splitlines()[0] and "about 0.5 " in text


@pytest.mark.filterwarnings("ignore:Calibration needs at least two")
@pytest.mark.parametrize("n", [0, 1, 10, 49])
def test_few_right_answers_are_too_little_data(n):
    assert calibration_summary([0.999] * n, [1] * n).startswith("There is too little data")


def test_many_entries_of_few_clusters_are_too_little_data():
    with pytest.warns(UserWarning, match="Too few independent units"):
        text = calibration_summary(*binary(5000, power=2), cluster=torch.arange(5000) % 5)
    assert "too few independent" in text and "Size" not in text


@pytest.mark.slow
@pytest.mark.parametrize("task", ["Binary", "Top class", "Multilabel"])
def test_the_advice_to_fit_mends_the_error(task):
    options = study_groups.TASKS[task]
    logits, y = map(
        torch.tensor, study_groups.draw(task, "Overconfident", np.random.default_rng(1))
    )
    assert "Next step: call calibrate" in calibration_summary(
        logits, y, from_logits=True, **options
    )
    after = calibration_summary(*scaled(logits, y, **options), from_logits=True, **options)
    assert not after.startswith("An error")


@pytest.mark.slow
def test_the_advice_to_fit_each_group_mends_the_error():
    logits, y, groups = shifted([0.8, -0.8], 10_000)
    text = calibration_summary(logits, y, groups, from_logits=True)
    assert "- group 0: too high" in text and "- group 1: too low" in text and "each group" in text
    logits, y = map(
        torch.cat, zip(*(scaled(logits[groups == i], y[groups == i]) for i in (0, 1)), strict=True)
    )
    text = calibration_summary(logits, y, torch.arange(4000) // 2000, from_logits=True)
    assert text.startswith("No error") and "none of 2" in text


@pytest.mark.slow
def test_three_groups_are_listed_at_most_and_the_clearest_first():
    logits, y, groups = shifted([0.7, 3, 1.2, 2.4, 1.8, 0.8, 0])
    text = calibration_summary(logits, y, groups, group_names=ODD, from_logits=True)
    listed = [line[2:].split(":")[0] for line in text.splitlines() if line.startswith("- ")]
    assert "6 of 7 are off" in text
    assert listed == [repr(ODD[i]) for i in (1, 3, 4)]


@pytest.mark.slow
@pytest.mark.parametrize("robust", [False, True])
def test_the_reports_say_what_the_function_does(robust):
    logits, groups, names = 2 * torch.randn(900, 4), torch.arange(900) % 2, ODD[-4:]
    y, options = (
        torch.bernoulli(logits.sigmoid()),
        {"task": "multilabel", "num_labels": 4, "from_logits": True},
    )
    logits[:, 2] += 2
    expected = findings(calibration_summary(logits, y, class_names=names, robust=robust, **options))
    assert "- 'two\\nlines': too high" in expected
    for average in "macro", None:
        report = (RobustReport if robust else CalibrationReport)(**options, average=average)
        report.update(logits, y)
        assert findings(report.summary(class_names=names)) == expected
    report = GroupReport(group_names=["a", "b"], robust=robust, **options)
    report.update(logits, y, groups)
    text = calibration_summary(logits, y, groups, group_names=["a", "b"], robust=robust, **options)
    assert findings(report.summary()) == findings(text)


def test_names_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="3 names, but the task has 4"):
        calibration_summary(*multiclass(50), class_names=ODD[:3], **CLASSWISE)
    with pytest.raises(ValueError, match="without groups"):
        calibration_summary(*binary(50), group_names=ODD)


def test_the_figure_has_a_row_for_each_group_and_names_stay_text():
    logits, y, groups = shifted([0, 0, -2, 0, 0, 1])
    metric = GroupReport(group_names=ODD, from_logits=True)
    report = metric(logits, y, groups)
    for figure, ax in (
        metric.plot_groups(),
        plot_groups(logits, y, groups, group_names=ODD, from_logits=True),
    ):
        figure.savefig(io.BytesIO())
        names, words = (
            [x.get_text() for x in axes.get_yticklabels()] for axes in (ax, *ax.child_axes)
        )
        assert (names[2], names[5], names[-1]) == ("$x$", "two\\nlines", "''") and len(names) == 7
        assert "too low" in words[2] and words[5] == "too high, n = 1,500"
        assert words[-1] == "too little data, n = 0"
        ends = [
            100 * report[f"multiscale_ece_{end}_group_$x$"].sqrt().item() for end in ("low", "high")
        ]
        segments = [x for lines in ax.collections[::2] for x in lines.get_segments()]
        assert next(x[:, 0] for x in segments if x[0, 1] == 2) == pytest.approx(ends)
    worst_first = plot_groups(logits, y, [ODD[i] for i in groups], from_logits=True)[1]
    assert [x.get_text() for x in worst_first.get_yticklabels()[:2]] == ["$x$", "two\\nlines"]
