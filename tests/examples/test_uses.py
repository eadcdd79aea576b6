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


def test_the_demo_calibrates_the_best_checkpoint_and_ends_with_the_summary(tmp_path):
    output = python(ROOT / "examples/demo.py")
    with (tmp_path / "outputs/demo/version_0/metrics.csv").open() as file:
        logged = [row for row in csv.DictReader(file) if row["val_rank_ece"]]
    header, *table = (x.split() for x in re.findall(r"^(?:epoch| +\d+) .*", output, re.MULTILINE))
    assert {"rank_ece", "binned_ece", "pvalue_asymptotic", "pvalue_finite", "pvalue"} < set(header)
    assert [x[1:] for x in table] == [
        [f"{float(row[f'val_{key}']):.3g}" for key in header[1:]] for row in logged
    ]
    losses = [float(row["val_scaled_log_loss"]) for row in logged]
    assert f"is epoch {losses.index(min(losses))}." in output and "'network.2'" in output
    before, after = before_and_after(output)
    assert after[0] > before[0] - 1 and after[1] < before[1] and after[2] < before[2]
    saved = torch.load(next(tmp_path.rglob("calibrated.ckpt")), weights_only=True)["state_dict"]
    assert all(key.startswith("network.") for key in saved)
    assert next(tmp_path.rglob("val_reliability*.png")).stat().st_size > 10_000
    assert output.splitlines()[-1].startswith("Next step:")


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


def test_the_distributed_example(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    together, alone = python(ROOT / "examples/distributed_eval.py", processes=3).splitlines()[-2:]
    assert together.split(":")[1] == alone.split(":")[1] and "n = 10007" in together
