"""`calibrate` on two and three real processes."""

import math

import pytest
import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler, Subset

from tests import ranks
from tests.fit.support import FOUR, overconfident, untouched, weights
from torch_rankece import calibrate


def seeded():
    torch.manual_seed(0)
    return overconfident(1001, shift=torch.tensor([1.0, 0, 0, -1]))


def assert_as_on_one_process(model, result):
    alone, loader = seeded()
    expected = calibrate(alone, loader, sync_on_compute=False, **FOUR)
    assert result.method == expected.method != "none" and result.folded_into == "3"
    assert result.before == pytest.approx(expected.before, rel=1e-5)
    assert result.after["log_loss"] == pytest.approx(expected.after["log_loss"], rel=1e-5)
    torch.testing.assert_close(weights(model), weights(alone), rtol=1e-3, atol=1e-4)
    everyones = [None] * dist.get_world_size()
    dist.all_gather_object(everyones, weights(model))
    for theirs in everyones:
        torch.testing.assert_close(theirs, weights(model), rtol=0, atol=0)


def on_ranks_a_padding_sampler_and_a_wrapped_model(rank, world):
    model, loader = seeded()
    shard = DataLoader(loader.dataset, 50, sampler=DistributedSampler(loader.dataset))
    assert_as_on_one_process(model, calibrate(DistributedDataParallel(model), shard, **FOUR))


def on_ranks_an_empty_rank(rank, world):
    model, loader = seeded()
    rows = range(rank - 1, 1001, world - 1) if rank else []
    result = calibrate(model, DataLoader(Subset(loader.dataset, rows), 64), **FOUR)
    assert_as_on_one_process(model, result)


def on_ranks_a_fault_on_one_rank_stops_all(rank, world):
    model, loader = seeded()
    if rank == 1:
        loader.dataset.tensors[0][-1] = math.nan
    with untouched(model), pytest.raises(ValueError, match="NaN"):
        calibrate(model, loader, **FOUR)


def on_ranks_sharded_weights_are_refused(rank, world):
    model, loader = seeded()
    fully_shard(model, mesh=init_device_mesh("cpu", (world,)))
    with pytest.raises(ValueError, match=r"sharded.*fold=False"):
        calibrate(model, loader, **FOUR)
    shard = DataLoader(loader.dataset, 50, sampler=DistributedSampler(loader.dataset))
    found = calibrate(model, shard, fold=False, **FOUR)
    expected = calibrate(*seeded(), fold=False, sync_on_compute=False, **FOUR)
    assert found.after["log_loss"] == pytest.approx(expected.after["log_loss"], rel=1e-5)


outcomes = ranks.outcomes_on(2, 3)


@pytest.mark.parametrize("scenario", ranks.scenarios(globals()))
def test_on_every_rank(outcomes, scenario):
    assert [x[scenario] for x in outcomes] == [None] * len(outcomes)
