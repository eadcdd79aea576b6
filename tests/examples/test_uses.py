"""The demo and the examples, run as a user would."""

import csv
import re
import runpy

import pytest
import torch

from tests.support import ROOT, python

pytestmark = pytest.mark.slow


def before_and_after(output):
    """Each is the test accuracy, the loss and the error in points."""
    rows = re.findall(r"(?:before|after) +(\S+)% +(\S+) +(\S+) \(", output)
    return [list(map(float, row)) for row in rows]


def tells_its_story(output):
    """A decent model turns overconfident, calibrate mends it, and the test data agrees."""
    bias = [float(x) for x in re.findall(r"^ +\d+ +(\S+)", output, re.MULTILINE)]
    rows = re.findall(r"accuracy (\S+)%, log loss (\S+), ECE (\S+)%, p-value", output)
    before, after = (list(map(float, row)) for row in rows)
    turns = bias[0] < 0 and bias[-1] > 0.04 and before[0] > 85
    mended = after[0] > before[0] - 1 and after[1] < before[1] and after[2] < before[2] / 2
    return turns and mended and output.splitlines()[-1].startswith("Next step: none is needed")


def test_the_demo_prints_what_was_logged_on_one_screen_and_saves_a_plain_model(tmp_path):
    output = python(ROOT / "examples/demo.py")
    with (tmp_path / "outputs/demo/version_0/metrics.csv").open() as file:
        logged = [row for row in csv.DictReader(file) if row["val_rank_ece"]]
    header, *table = (x.split() for x in re.findall(r"^(?:epoch| +\d+) .*", output, re.MULTILINE))
    assert len(table) == 6 and len(output.splitlines()) <= 24 and "'network.2'" in output
    for epoch, *shown in table:
        row = logged[int(epoch) - 1]
        for key, value in zip(header[1:4], shown, strict=False):
            assert float(value) == pytest.approx(float(row[key]), abs=6e-4)
    saved = torch.load(next(tmp_path.rglob("calibrated.pt")), weights_only=True)
    assert all(key.startswith("network.") for key in saved)


def test_the_demo_tells_its_story_for_eight_of_ten_seeds():
    script = (
        "import runpy, sys\n"
        "for seed in range(10):\n"
        "    sys.argv[1:] = '--seed', str(seed)\n"
        f"    runpy.run_path({str(ROOT / 'examples/demo.py')!r}, run_name='__main__')\n"
        "    print(end='@')"
    )
    assert sum(map(tells_its_story, python("-c", script).split("@")[:-1])) >= 8


def test_the_plain_loop():
    found = re.findall(r"rankECE (\S+) \((\S+) to (\S+)\)", python(ROOT / "examples/plain_loop.py"))
    assert len(found) == 5
    assert all(float(low) < float(value) < float(high) for value, low, high in found)


def test_the_lightning_example(tmp_path):
    output = python(ROOT / "examples/lightning_checkpoint.py")
    saved = torch.load(tmp_path / output.split()[-1], weights_only=True)["state_dict"]
    assert f"temperature of {saved['scaler.temperature']:.2f}" in output
    before, after = before_and_after(output)
    assert after[1] < before[1] and after[2] < before[2]
    assert list(tmp_path.glob("outputs/cancer/version_0/events.*"))


def test_the_groups_example(tmp_path, capsys):
    runpy.run_path(str(ROOT / "examples/groups.py"), run_name="__main__")
    before, after = capsys.readouterr().out.split("for each hospital:")
    assert "'North': too low" in before and "'South': too high" in before
    assert "No error was found" in after and (tmp_path / "outputs/groups.png").exists()


def test_the_segmentation_example(tmp_path):
    output = python(ROOT / "examples/segmentation.py", "--epochs", 2)
    found = re.findall(r"error (\S+) points \((\S+) to (\S+)\).* on 86,400 pixels", output)
    assert len(found) == 2 and all(float(a) <= float(x) <= float(b) for x, a, b in found)
    assert len(list((tmp_path / output.split()[-1]).glob("val_reliability*.png"))) == 2
