"""The device to send from. The backends' answers are given, as NCCL cannot be started here."""

from contextlib import contextmanager
from types import SimpleNamespace

import pytest
import torch
import torch.distributed as dist

from torch_rankece._distributed.ranks import Ranks, sending_device


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """Give a function that describes the machine of local rank 3."""

    def describe(config, current, gpus, bound=None):
        monkeypatch.setenv("LOCAL_RANK", "3")
        monkeypatch.setattr(dist, "get_backend_config", lambda group: config)
        monkeypatch.setattr(torch.cuda, "is_available", lambda: gpus > 0)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
        monkeypatch.setattr(torch.cuda, "current_device", lambda: current)
        dist.group.WORLD.bound_device_id = bound and torch.device(bound)

    store = dist.FileStore(str(tmp_path / "store"), 1)
    dist.init_process_group("gloo", store=store, rank=0, world_size=1)
    yield describe
    dist.destroy_process_group()


@pytest.mark.parametrize(
    ("config", "own", "current", "gpus", "bound", "expected"),
    [
        ("cuda:nccl", "cpu", 0, 4, None, "cuda:3"),  # an empty rank that never called set_device
        ("cuda:nccl", "cpu", 2, 4, None, "cuda:2"),
        ("cuda:nccl", "cpu", 0, 1, None, "cuda:0"),  # each rank sees only its own GPU
        ("cuda:nccl", "cuda:0", 2, 4, "cuda:2", "cuda:2"),  # after load_from_checkpoint
        ("cuda:nccl", "cuda:0", 2, 4, None, "cuda:2"),  # the same, in a group that is not bound
        ("cuda:nccl", "cuda:1", 0, 4, "cuda:2", "cuda:2"),
        ("cuda:nccl", "cpu", 0, 4, "cuda:0", "cuda:0"),
        ("cuda:nccl", "cuda:0", 0, 4, None, "cuda:0"),  # devices=[3, 2, 1, 0]
        ("cpu:gloo,cuda:nccl", "cpu", 0, 4, None, "cuda:3"),
        ("cpu:gloo,cuda:nccl", "cuda:1", 0, 4, None, "cuda:1"),
        ("cpu:gloo,cuda:nccl", "cpu", 0, 0, None, "cpu"),
        ("cpu:gloo,cuda:gloo", "cuda:1", 1, 4, None, "cpu"),
    ],
)
def test_the_sending_device(machine, config, own, current, gpus, bound, expected):
    machine(config, current, gpus, bound)
    assert sending_device(torch.device(own), None) == torch.device(expected)


@pytest.mark.parametrize(("own", "bound"), [("cuda:0", "cuda:2"), ("cuda:2", None)])
def test_objects_are_sent_from_that_device_too(machine, monkeypatch, own, bound):
    cuda, sent_from, gather = SimpleNamespace(current=None), [], dist.all_gather_object

    @contextmanager
    def switch(device):
        cuda.current = device
        yield
        cuda.current = None

    machine("cuda:nccl", 0, 4, bound)
    monkeypatch.setattr(torch.cuda, "device", switch)
    monkeypatch.setattr(
        dist, "all_gather_object", lambda *args: (sent_from.append(cuda.current), gather(*args))
    )
    assert Ranks(None, True, torch.device(own)).each(lambda: "result") == ["result"]
    assert sent_from == [torch.device("cuda:2")]
