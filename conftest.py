"""Set-up for the tests and the docstrings' examples alike."""

import os
import sys

import pytest
import torch

os.environ["MPLBACKEND"] = "Agg"
# The loggers under test write to local folders and must send nothing anywhere.
os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false")
os.environ.update(MLFLOW_DISABLE_TELEMETRY="true", MLFLOW_ALLOW_FILE_STORE="true")
if sys.platform == "linux":
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"  # ranks stay on the loopback interface


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    """Seed the global generator, and keep whatever a test writes out of the checkout."""
    torch.manual_seed(0)
    monkeypatch.chdir(tmp_path)
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
