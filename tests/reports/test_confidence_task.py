"""With task="confidence", every public name computes what it does for a binary task."""

import numpy as np
import pytest
import torch

import torch_rankece
from tests.support import arguments_of, assert_same, binary
from torch_rankece import functional, plot

# Every confidence is above a half, so the top answer of a binary task is the same answer.
Z, Y = binary(500, dtype=torch.float64, power=0.6)
Z = 0.51 + 0.48 * Z
METRICS = [x for x in torch_rankece.__all__ if hasattr(getattr(torch_rankece, x), "compute")]
TASKS = "confidence", "binary"


@pytest.mark.parametrize("name", [x for x in functional.__all__ if x.islower()])
def test_a_function(name):
    more = {"pieces": 1} if name == "excess_risk_bound" else {}
    call = getattr(functional, name)
    found, expected = (call(*arguments_of(name, Z, Y), task=task, **more) for task in TASKS)
    if name == "fit_calibration":
        assert_same(found(Z), expected(Z))
    elif name == "calibration_summary":  # The words differ, and the size does not.
        assert (
            f"about {100 * functional.multiscale_ece(Z, Y).sqrt():.0f} percentage points" in found
        )
    elif name.endswith("table"):
        assert str(found) == str(expected)
    else:
        assert_same(found, expected)


@pytest.mark.parametrize("name", METRICS)
def test_a_metric(name):
    names, groups = ({"group_names": [0]}, [[0] * 500]) if name == "GroupReport" else ({}, [])
    found, expected = (getattr(torch_rankece, name)(task=task, **names) for task in TASKS)
    assert_same(found(Z, Y, *groups), expected(Z, Y, *groups))
    assert_same(found.compute(), expected.compute())


@pytest.mark.parametrize("name", plot.__all__)
def test_a_diagram(name):
    found, expected = (getattr(plot, name)(*arguments_of(name, Z, Y), task=x)[1] for x in TASKS)
    np.testing.assert_allclose(found.dataLim.get_points(), expected.dataLim.get_points())


def test_the_groups_of_a_confidence_are_overconfident_and_not_too_high():
    right = torch.arange(500) % 2
    for task, words in zip(TASKS, ["overconfident", "too high"], strict=True):
        ax = plot.plot_groups([0.9] * 500, right, ["all"] * 500, task=task)[1]
        assert ax.child_axes[0].get_yticklabels()[0].get_text() == f"{words}, n = 500"


def test_a_low_confidence_is_still_that_of_the_answer():
    data = [0.2] * 50 + [0.4] * 50, [1] * 10 + [0] * 40 + [1] * 20 + [0] * 30
    accuracy = [functional.calibration_table({"a": data[0]}, data[1], task=x)[0] for x in TASKS]
    assert [row["accuracy"] for row in accuracy] == [0.3, 0.7]
    assert functional.selective_report(*data, task="confidence")["aurc"] > 0.6
    assert functional.selective_report(*data)["aurc"] < 0.3
