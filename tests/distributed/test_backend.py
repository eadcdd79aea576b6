"""The device to send from. The backends' answers are given, as NCCL cannot be started here."""

import pytest
import torch
import torch.distributed as dist

from torch_rankece._distributed import backend


@pytest.mark.parametrize(
    ("config", "own", "current", "gpus", "expected"),
    [
        ("cuda:nccl", "cpu", 0, 4, "cuda:3"),  # an empty rank that never called set_device
        ("cuda:nccl", "cpu", 2, 4, "cuda:2"),
        ("cuda:nccl", "cpu", 0, 1, "cuda:0"),  # each rank sees only its own GPU
        ("cpu:gloo,cuda:nccl", "cpu", 0, 4, "cuda:3"),
        ("cpu:gloo,cuda:nccl", "cuda:1", 0, 4, "cuda:1"),
        ("cpu:gloo,cuda:nccl", "cpu", 0, 0, "cpu"),
        ("cpu:gloo,cuda:gloo", "cuda:1", 1, 4, "cpu"),
    ],
)
def test_the_sending_device(config, own, current, gpus, expected, monkeypatch, tmp_path):
    dist.init_process_group(store=dist.FileStore(str(tmp_path / "store"), 1), rank=0, world_size=1)
    try:
        monkeypatch.setenv("LOCAL_RANK", "3")
        monkeypatch.setattr(dist, "get_backend_config", lambda group: config)
        monkeypatch.setattr(torch.cuda, "is_available", lambda: gpus > 0)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
        monkeypatch.setattr(torch.cuda, "current_device", lambda: current)
        assert backend.sending_device(torch.device(own), None) == torch.device(expected)
    finally:
        dist.destroy_process_group()
