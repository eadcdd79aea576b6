"""Wherever `cluster` or `sample_weight` is not taken, one message says where it is."""

import inspect
import re

import pytest
import torch

import torch_rankece
from tests.lightning.models import TASK, Visits, our_warnings, trainer, visits
from tests.support import ROOT, arguments_of, binary
from torch_rankece import CalibrationCallback, GroupReport, RankECE, RobustReport, functional, plot
from torch_rankece._inputs.options import UNIT_NAMES, where_taken

Z, Y = binary(400)
FUNCTIONS = {
    name: item
    for module in (functional, plot)
    for name in module.__all__
    if inspect.isfunction(item := getattr(module, name))
}


def takes(function, option):
    return option in inspect.signature(function).parameters


def names(text, name):
    return re.search(rf"\b{name}\b", text) is not None


@pytest.mark.parametrize("option", UNIT_NAMES)
def test_the_message_and_the_manual_name_just_the_functions_that_take_it(option):
    page = (ROOT / "docs/reference/inputs.md").read_text(encoding="utf-8")
    section = page.split("## Clusters and weights\n")[1].split("\n## ")[0]
    rows = [line.split("|")[1:-1] for line in section.splitlines() if line.startswith("| `")]
    listed = " ".join(row[0] for row in rows if row[1 + UNIT_NAMES.index(option)].strip() != "No")
    for name, function in FUNCTIONS.items():
        assert names(where_taken(option), name) == takes(function, option), name
        assert names(listed, name) == takes(function, option), name
    for name in torch_rankece.__all__:
        if update := getattr(getattr(torch_rankece, name), "update", None):
            assert names(where_taken(option), name) == takes(update, option), name


@pytest.mark.parametrize("option", UNIT_NAMES)
def test_every_refusal_gives_that_message(option):
    given, message = {option: 1 + torch.arange(400) // 2}, re.escape(where_taken(option))
    calls = [
        lambda: RankECE().update(Z, Y, **given),
        lambda: RankECE()(Z, Y, **given),
        lambda: RobustReport(**given),
        lambda: GroupReport(group_names=[0]).update(Z, Y, [0] * 400, **given),
        lambda: CalibrationCallback(**given),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=message):
            call()
    for name, function in FUNCTIONS.items():
        if not takes(function, option):
            with pytest.raises(ValueError, match=message):
                function(*arguments_of(name, Z, Y), **given)


def test_the_plain_callback_warns_with_it():
    with our_warnings() as texts:
        trainer(CalibrationCallback(**TASK)).validate(Visits(), visits()[0], verbose=False)
    assert len(texts) == 1 and where_taken(*UNIT_NAMES) in texts[0]
