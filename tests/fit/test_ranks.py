"""`calibrate` on two and three real processes."""

import math

import pytest
import torch
import torch.distributed as dist
from lightning.pytorch import LightningDataModule
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler, Subset

from tests import ranks
from tests.fit.models import Routed, logits_of
from tests.fit.support import FOUR, batches_of, draw, overconfident, untouched, weights
from torch_rankece import calibrate
from torch_rankece._distributed.ranks import Ranks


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
    for _ in range(2):
        with pytest.raises(ValueError, match=r"sharded.*fold=False.*as_module"):
            calibrate(model, loader, **FOUR)
        with torch.no_grad():  # A validation leaves plain, temporary parameters in the model.
            model.eval()(loader.dataset.tensors[0])


def on_ranks_a_sharded_model_is_fitted_on_any_numbers_of_batches(rank, world):
    model, loader = seeded()
    for module in model[0], model:
        fully_shard(module, mesh=init_device_mesh("cpu", (world,)))
    expected = calibrate(*seeded(), fold=False, sync_on_compute=False, **FOUR)
    even = DataLoader(loader.dataset, 50, sampler=DistributedSampler(loader.dataset))
    uneven = DataLoader(loader.dataset, 100 * (rank + 1), sampler=range(rank, 1001, world))
    for shard in even, uneven:
        found = calibrate(model, shard, fold=False, **FOUR)
        assert found.after["log_loss"] == pytest.approx(expected.after["log_loss"], rel=1e-5)
    with pytest.raises(ValueError, match="rank 0 has no batch"):
        calibrate(model, uneven if rank else [], fold=False, **FOUR)


def on_ranks_a_data_module_is_shared_out(rank, world):
    model, loader = seeded()
    data = LightningDataModule.from_datasets(val_dataset=loader.dataset, batch_size=64)
    assert_as_on_one_process(model, calibrate(model, data, **FOUR))


def on_ranks_a_failed_check_on_one_rank_undoes_the_fit_on_all(rank, world):
    torch.manual_seed(0)
    model, x = Routed(), torch.randn(world, 1000, 8)[rank]
    x[:, -1] = 1
    x[-1, -1] = -1 if rank == 1 else 1
    loader = batches_of(x, draw(logits_of(model, x) / 3))
    with untouched(model), pytest.raises(ValueError, match="last batch"):
        calibrate(model, loader, **FOUR)


outcomes = ranks.outcomes_on(2, 3)


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ranks.scenarios(globals()))
def test_on_every_rank(outcomes, scenario):
    assert [x[scenario] for x in outcomes] == [None] * len(outcomes)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
def test_on_cuda_over_nccl_with_a_single_rank(tmp_path, monkeypatch):
    monkeypatch.setenv("NCCL_SOCKET_IFNAME", "lo")
    (model, loader), (alone, _), device = seeded(), seeded(), torch.device("cuda", 0)
    expected = calibrate(alone, loader, **FOUR)
    store = (tmp_path / "store").as_uri()
    dist.init_process_group("nccl", store, rank=0, world_size=1, device_id=device)
    # One rank would skip the collectives, which are what is tested here.
    monkeypatch.setattr(Ranks, "of", lambda group, _, device: Ranks(group, True, device))
    try:
        result = calibrate(DistributedDataParallel(model.to(device)), loader, **FOUR)
    finally:
        dist.destroy_process_group()
    assert (result.method, result.folded_into) == (expected.method, "3")
    torch.testing.assert_close(weights(model.cpu()), weights(alone), rtol=1e-2, atol=1e-3)
