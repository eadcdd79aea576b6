"""The benchmark, the study and the GPU check, run as a user would but on little data."""

import subprocess
import sys

import pytest

from benchmarks.performance import peers
from tests.support import ROOT, python

RULE = "\n| --- |"


def test_the_benchmark_runs():
    pytest.importorskip("transformers")
    output = python("-m", "benchmarks.run", "--quick", "--repeats", 1)
    assert output.count(RULE) == (12 if peers.missing() else 13) and "nan" not in output
    assert output.count("threads, torch") == 1  # no Trainer has launched the script again
    assert ("Left out: the peers" in output) == bool(peers.missing())


def test_the_study_runs():
    assert python("-m", "benchmarks.study", "--repeats", 2).count(RULE) == 17


def test_the_gpu_check_says_that_there_is_none(monkeypatch, tmp_path):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    command = [sys.executable, ROOT / "benchmarks/gpu_check.py"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1 and "No GPU was found" in done.stderr
    assert not list(tmp_path.iterdir())
