"""The example gives the single-process values under either launcher."""

import socket

import pytest

from tests.support import ROOT, python

EXAMPLE = ROOT / "examples/distributed_eval.py"
pytestmark = pytest.mark.slow


def assert_as_on_one_process(output, launched):
    (name, together), (_, alone) = (line.split(":") for line in output.splitlines()[-2:])
    assert name == launched and together == alone and "n = 10007" in together


def test_torchrun(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert_as_on_one_process(python(EXAMPLE, processes=3), "3 processes, DataLoader")


def test_accelerate_launch(monkeypatch, tmp_path):
    pytest.importorskip("accelerate")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    monkeypatch.setenv("HF_HOME", str(tmp_path))  # The user's own configuration is not read.
    monkeypatch.setenv("PYTHONWARNINGS", "error:accelerate fills up")
    with socket.create_server(("127.0.0.1", 0)) as server:
        free_port = server.getsockname()[1]
    output = python(
        *("-m", "accelerate.commands.launch", "--multi_gpu", "--num_processes", 2),
        *("--main_process_ip", "127.0.0.1", "--main_process_port", free_port, EXAMPLE),
    )
    assert_as_on_one_process(output, "2 processes, DataLoaderShard")
