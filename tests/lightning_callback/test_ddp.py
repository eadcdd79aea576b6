"""The callback under DDP, in real gloo processes."""

import copy
import math
import warnings

import counts
import pytest
import ranks
import torch.distributed as dist
from lightning.pytorch import strategies
from models import TASK, LossOnly, Model, Visits, expected, loader, logged, tapping, trainer, visits
from support import assert_same, multiclass
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, IterableDataset

from torch_rankece import CalibrationCallback


def ddp(world, *callbacks, **options):
    return trainer(*callbacks, devices=world, strategy="ddp", **options)


def validate(world, data, *callbacks, model=None, **options):
    run = ddp(world, *callbacks, **options)
    run.validate(model or Model(), data, verbose=False)
    return logged(run)


class Dealt(IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return iter(list(zip(*multiclass(203), strict=True))[self.rows])


class Backwards(BatchSampler):
    def __iter__(self):
        return reversed(list(super().__iter__()))


def on_ranks_fit_with_padding_shuffling_and_no_warnings(rank, world):
    run = ddp(world, CalibrationCallback(**TASK, stages=("train", "val")), max_epochs=2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run.fit(Model(), loader(101, seed=1, shuffle=True), loader())
    assert_same(logged(run, ""), expected() | expected(101, 1, name="train_{}"))
    assert not [w for w in caught if "torch_rankece" in w.filename or "sync_dist" in str(w.message)]


def on_ranks_any_size(rank, world):
    for n, batch_size in (2, 4), (7, 1), (13, 2), (48, 16), (49, 8):
        assert_same(validate(world, loader(n, batch_size=batch_size)), expected(n))


def on_ranks_padding_is_counted_before_ignore_index(rank, world):
    found = validate(world, loader(), CalibrationCallback(**TASK, ignore_index=2))
    assert_same(found, expected(ignore_index=2))


def on_ranks_limits_and_drop_last(rank, world):
    assert_same(validate(world, loader(), limit_val_batches=2), expected(rows=slice(32 * world)))
    assert_same(validate(world, loader(drop_last=True)), expected(rows=slice(192)))


def on_ranks_a_custom_sampler_and_several_loaders(rank, world):
    found = validate(world, [loader(sampler=range(202, 101, -1)), loader(7, seed=1)])
    first = expected(rows=slice(102, None), name="val_{}/dataloader_idx_0")
    assert_same(found, first | expected(7, 1, name="val_{}/dataloader_idx_1"))


def on_ranks_resolution_and_figures(rank, world):
    found = validate(world, loader(), CalibrationCallback(**TASK, resolution=65_536, figures=True))
    assert found["val_n"] == 203 and abs(found["val_ece"] - expected()["val_ece"]) < 1e-6


def on_ranks_one_diverges(rank, world):
    with pytest.warns(UserWarning, match="hold NaN"):
        found = validate(world, loader(), model=Model(scales=(math.nan if rank else 1.0,)))
    assert found["val_rank_ece"].isnan()


def on_ranks_a_sharded_iterable_is_exact_and_silent(rank, world):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message="Every rank")
        assert_same(validate(world, DataLoader(Dealt(slice(rank, None, world)), 16)), expected())


def on_ranks_repeats_warn(rank, world):
    with pytest.warns(UserWarning, match="Every rank saw the same"):
        assert_same(validate(world, DataLoader(Dealt(slice(None)), 16)), expected())
    with pytest.warns(UserWarning, match="Every rank saw the same"):
        assert_same(
            validate(world, loader(shuffle=True), use_distributed_sampler=False), expected()
        )
    data = loader().dataset
    backwards = DataLoader(data, batch_sampler=Backwards(DistributedSampler(data), 16, False))
    with pytest.warns(UserWarning, match="Backwards may reorder"):
        validate(world, backwards, use_distributed_sampler=False)


def on_ranks_outputs_that_are_not_one_row_a_sample_warn(rank, world):
    model = Model(lambda logits, y: {"logits": logits.repeat(2, 1), "target": y.repeat(2)})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        validate(world, loader(), model=model)
    assert any("rows for a batch" in str(w.message) for w in caught) == (rank == world - 1)


def on_ranks_process_group(rank, world):
    own = [dist.new_group([r]) for r in range(world)][rank]
    callback = CalibrationCallback(**TASK, process_group=own)
    assert_same(validate(world, loader(), callback, use_distributed_sampler=False), expected())


def on_ranks_groups_log_their_own_values(rank, world):
    own = [dist.new_group([r]) for r in range(world)][rank]
    callback, model = CalibrationCallback(**TASK, process_group=own), Model(scales=(1 + rank,))
    found = validate(world, loader(), callback, model=model, use_distributed_sampler=False)
    assert_same(found, expected(scale=1 + rank))


def on_ranks_robust(rank, world):
    data, values = visits()
    assert_same(
        validate(world, data, CalibrationCallback(**TASK, robust=True), model=Visits()), values
    )


def on_ranks_output_of(rank, world):
    for name, call in ("", "__call__"), ("", "forward"), ("network", "__call__"):
        run, model = ddp(world, tapping(name), max_epochs=2), LossOnly(call)
        run.fit(model, loader(101, seed=1), loader())
        assert_same(logged(run, ""), expected() | expected(101, 1, name="train_{}"))
        twin = copy.deepcopy(model)
        assert twin.forward.__self__ is twin and "forward" not in vars(model.network)


def on_ranks_one_skips_all_its_batches(rank, world):
    model = Model(lambda logits, y: None if rank else {"logits": logits})
    assert_same(validate(world, loader(), model=model), expected(rows=slice(0, None, world)))
    with pytest.raises(ValueError, match="output_of"):
        validate(world, loader(), model=Model(lambda logits, y: None))


def on_ranks_tensor_parallel_replicas_count_once(rank, world):
    class Parallel(Model):
        def configure_model(self):
            pass

    for data_parallel in 1, world:
        strategy = strategies.ModelParallelStrategy(data_parallel, world // data_parallel)
        run = trainer(devices=world, strategy=strategy)
        run.validate(Parallel(), loader(), verbose=False)
        assert_same(logged(run), expected())


def on_ranks_a_single_device_trainer_waits_for_nobody(rank, world):
    if rank == 0:
        run = trainer(devices=1)
        run.validate(Model(), loader(), verbose=False)
        assert_same(logged(run), expected())


def on_ranks_collectives_do_not_grow_with_the_keys(rank, world):
    task = {"task": "multiclass", "num_classes": 20, "mode": "classwise"}
    for options in {}, {"resolution": 256}:
        few, many = (
            counts.of_callback_epoch(multiclass(203, 20), **task, **options, average=average)
            for average in ("macro", None)
        )
        assert many[0] == 20 * few[0] and 0 < many[1] == few[1] <= 10
    assert 0 < counts.of_callback_epoch(multiclass(203), **TASK, robust=True)[1] <= 10


outcomes = ranks.outcomes


@pytest.mark.parametrize("scenario", ranks.scenarios(globals()))
def test_on_every_rank(outcomes, scenario):
    for outcome in outcomes:
        assert outcome[scenario] is None, outcome[scenario]


if __name__ == "__main__":
    ranks.work(globals())
