"""The demo and the examples, run as a user would."""

import csv
import re

import torch
from support import ROOT, python


def test_the_demo_shows_what_the_callback_logged(tmp_path):
    output = python(ROOT / "examples/demo.py", "--epochs", 2)
    with (tmp_path / "outputs/demo/version_0/metrics.csv").open() as file:
        logged = [float(row["val_multiscale_ece"]) for row in csv.DictReader(file)]
    assert len(logged) == 2 and all(f"{value:.5f}" in output for value in logged)
    assert (tmp_path / output.split()[-1]).stat().st_size > 10_000
    assert re.search(r"before .*\n +after .*\n.*before less after", output)


def test_the_plain_loop():
    found = re.findall(r"rankECE (\S+) \((\S+) to (\S+)\)", python(ROOT / "examples/plain_loop.py"))
    assert len(found) == 5
    assert all(float(low) < float(value) < float(high) for value, low, high in found)


def test_the_lightning_example(tmp_path):
    path = python(ROOT / "examples/lightning_checkpoint.py").split()[-1]
    assert "state_dict" in torch.load(tmp_path / path, weights_only=True)
    assert list(tmp_path.glob("outputs/cancer/version_0/events.*"))


def test_the_segmentation_example(tmp_path):
    output = python(ROOT / "examples/segmentation.py", "--epochs", 2)
    found = re.findall(r"error (\S+) points \((\S+) to (\S+)\).* on 86,400 pixels", output)
    assert len(found) == 2 and all(float(a) <= float(x) <= float(b) for x, a, b in found)
    assert len(list((tmp_path / output.split()[-1]).glob("val_reliability*.png"))) == 2


def test_the_distributed_example(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    together, alone = python(ROOT / "examples/distributed_eval.py", processes=3).splitlines()[-2:]
    assert together.split(":")[1] == alone.split(":")[1] and "n = 10007" in together
