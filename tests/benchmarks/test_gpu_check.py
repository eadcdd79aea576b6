"""The GPU check goes on after whatever happens to one of its parts."""

import subprocess
import sys

import pytest
import torch

from benchmarks import gpu_check, run
from benchmarks.gpu_check import Step
from benchmarks.performance.timing import Timing
from tests.support import ROOT

pytestmark = pytest.mark.slow


def test_it_says_that_there_is_no_gpu(monkeypatch, tmp_path):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    command = [sys.executable, ROOT / "benchmarks/gpu_check.py"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1 and "No GPU was found" in done.stderr
    assert not list(tmp_path.iterdir())


def test_it_goes_on_after_a_failure_and_after_a_hang(monkeypatch, tmp_path):
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    (tmp_path / "code_step.py").write_text("import sys; exec(sys.argv[1])")
    worker = "import subprocess as s; s.run([sys.executable, '-c', 'import time; time.sleep(999)'])"
    todo = [
        Step("Hangs", "code_step", [f"print('so far'); {worker}"], 0.03),
        Step("Fails", "code_step", ["1 / 0"], 1),
        Step("Works", "code_step", ["pass"], 1),
    ]
    written = []
    assert not gpu_check.check(todo, 100, written.append)
    assert [line.split()[2] for line in written[-3:]] == ["STOPPED", "FAILED,", "passed"]
    assert "so far\n" in written and gpu_check.check(todo[2:], 100, written.append)


@pytest.mark.parametrize(
    ("module", "outcome"), [("an_absent_package", "passed"), ("benchmarks.absent", "FAILED")]
)
def test_only_tests_that_lack_a_package_are_skipped(tmp_path, module, outcome):
    (tmp_path / "test_at_the_top.py").write_text(f"import {module}")
    (tmp_path / "test_inside.py").write_text(f"def test(): import {module}\ndef test_2(): pass")
    step, written = Step("", "pytest", ["-p", "benchmarks.skip_missing", str(tmp_path)], 1), []
    assert gpu_check.run(step, 100, written.append).startswith(outcome)
    assert ("1 passed, 2 skipped" in written[-1]) == (outcome == "passed")


def test_the_benchmark_tells_a_missing_package_from_a_failure(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "relplot", None)
    assert run.print_part("peers", Timing(torch.device("cpu"), 1, 100))
    assert "Left out" in capsys.readouterr().out
    assert not run.print_part("groups", Timing(torch.device("cpu"), 1, shrink=0))
    assert "ZeroDivisionError" in capsys.readouterr().out
