"""The example under `accelerate launch`. tests/examples starts it with torchrun."""

import socket

import pytest

from tests.support import ROOT, python


@pytest.mark.slow
def test_accelerate_launch_gives_the_single_process_values(monkeypatch, tmp_path):
    pytest.importorskip("accelerate")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    monkeypatch.setenv("HF_HOME", str(tmp_path))  # The user's own configuration is not read.
    monkeypatch.setenv("PYTHONWARNINGS", "error:accelerate fills up")
    with socket.create_server(("127.0.0.1", 0)) as server:
        free_port = server.getsockname()[1]
    output = python(
        *("-m", "accelerate.commands.launch", "--multi_gpu", "--num_processes", 2),
        *("--main_process_ip", "127.0.0.1", "--main_process_port", free_port),
        ROOT / "examples/distributed_eval.py",
    )
    (name, together), (_, alone) = (line.split(":") for line in output.splitlines()[-2:])
    assert name == "2 processes, DataLoaderShard"
    assert together == alone and "n = 10007" in together
