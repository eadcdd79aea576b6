"""The callback under DDP, in real gloo processes."""

import copy
import itertools
import math
import warnings

import numpy as np
import pytest
import torch
import torch.distributed as dist
from lightning.pytorch import strategies
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, IterableDataset

from benchmarks.performance import counts
from tests import ranks
from tests.lightning.models import (
    TASK,
    LossOnly,
    Model,
    Stepping,
    Visits,
    expected,
    in_batches,
    loader,
    logged,
    our_warnings,
    tapping,
    trainer,
    visits,
)
from tests.support import assert_same, multiclass
from torch_rankece import CalibrationCallback, CalibrationWarning
from torch_rankece.functional import robust_report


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
    assert not [
        w for w in caught if w.category is CalibrationWarning or "sync_dist" in str(w.message)
    ]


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


def on_ranks_the_advice_about_padding(rank, world):
    data = loader(101).dataset
    backwards = DataLoader(data, batch_sampler=Backwards(DistributedSampler(data), 16, False))
    with pytest.warns(UserWarning, match=r"range\(rank.*use_distributed_sampler=False.*drop_last"):
        validate(world, backwards, use_distributed_sampler=False)
    callback = CalibrationCallback(**TASK, stages=("train", "val"))
    run = ddp(world, callback, max_epochs=2, use_distributed_sampler=False)
    train = loader(101, sampler=DistributedSampler(data, shuffle=False, drop_last=True))
    # With 97 samples the first rank has a batch more than the others.
    run.fit(Model(), train, loader(97, sampler=range(rank, 97, world)))
    whole_rounds = expected(101, rows=slice(101 // world * world), name="train_{}")
    assert_same(logged(run, ""), expected(97) | whole_rounds)


def on_ranks_a_step_that_gathers(rank, world):
    class Gathering(Model):
        def validation_step(self, batch):
            return dict(
                zip(
                    ("logits", "target"),
                    (self.all_gather(x).flatten(0, 1) for x in batch),
                    strict=True,
                )
            )

    with pytest.warns(UserWarning, match="let the step return only its own"):
        assert_same(validate(world, loader(48), model=Gathering()), expected(48))


class Fetching(Model):
    def __init__(self, each, returned=slice(None)):
        super().__init__()
        self.each, self.returned = each, returned

    def validation_step(self, dataloader_iter):
        batches = [batch for batch, _, _ in itertools.islice(dataloader_iter, self.each)]
        logits, y = (torch.cat(x[self.returned]) for x in zip(*batches, strict=True))
        return {"logits": logits, "target": y}


def on_ranks_steps_that_fetch_their_own_batches(rank, world):
    for each in 1, 2, 3, None:
        with our_warnings() as texts:
            assert_same(validate(world, loader(101), model=Fetching(each)), expected(101))
        assert not texts
    with our_warnings() as texts:
        validate(world, loader(101), model=Fetching(None, returned=slice(1, None)))
    assert ["dataloader_iter" in text for text in texts] == [True] * (rank == world - 1)


def on_ranks_everything_of_a_row_loses_its_padding(rank, world):
    logits, y = (x.view(47, 6, *x.shape[1:]) for x in multiclass(47 * 6))
    mask, ids = torch.arange(6) >= torch.arange(47)[:, None] % 3, torch.arange(47) // 2
    data = in_batches(1, x=logits, labels=y.where(mask, -100), attention_mask=mask, id=ids)
    data = [{name: x[0] for name, x in row.items()} for row in data]
    options = {**TASK, "class_dim": -1, "next_token": True, "ignore_index": -100}
    scored = y.where(mask.roll(1, 1) & mask, -100)
    for form in list, tuple, np.array:

        def step(net, batch, form=form):
            return {"logits": batch["x"], "cluster": form(batch["id"].tolist())}

        callback = CalibrationCallback(**options, robust=True)
        found = validate(world, DataLoader(data, 7), callback, model=Stepping(step))
        report = robust_report(logits, scored, cluster=ids, from_logits=True, **options)
        assert_same(found, {f"val_{key}": value for key, value in report.items()})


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


def on_ranks_output_of_with_a_hook_that_ddp_also_calls(rank, world):
    for call, scale in ("__call__", 0.5), ("forward", 1):
        run, model = ddp(world, tapping(""), max_epochs=1), LossOnly(call)
        model.register_forward_hook(lambda module, args, output: output / 2)
        run.fit(model, loader(32), loader())
        assert_same(logged(run), expected(scale=scale))


def on_ranks_output_of_under_tensor_parallelism(rank, world):
    from torch.distributed.tensor import Partial, Replicate, parallel

    class Parallel(LossOnly):
        def configure_model(self):
            parallel.parallelize_module(
                self.network, self.device_mesh["tensor_parallel"], {"0": style}
            )

        def validation_step(self, batch):
            self(batch[0]).mul_(2)

    rowwise = {"input_layouts": Replicate(), "output_layouts": Partial(), "use_local_output": False}
    styles = [
        parallel.ColwiseParallel(output_layouts=Replicate()),
        parallel.ColwiseParallel(use_local_output=False),
        parallel.RowwiseParallel(**rowwise),
    ]
    for style, name in itertools.product(styles if world == 2 else [], ["network", "network.0"]):  # noqa: B007
        strategy = strategies.ModelParallelStrategy(1, world)
        run = trainer(tapping(name), devices=world, strategy=strategy)
        run.validate(Parallel(), loader(40), verbose=False)
        assert_same(logged(run), expected(40))


def on_ranks_a_dtensor_of_each_ranks_own_samples(rank, world):
    from torch.distributed.tensor import DTensor, Shard

    class Parallel(Model):
        def configure_model(self):
            pass

        def logits(self, batch):
            return DTensor.from_local(batch[0], self.device_mesh["data_parallel"], [Shard(0)])

    run = trainer(devices=world, strategy=strategies.ModelParallelStrategy(world, 1))
    run.validate(Parallel(), loader(), verbose=False)
    assert_same(logged(run), expected())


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
        assert many[0] == 20 * (few[0] + 1)  # each class has pvalue_adjusted too
        assert 0 < many[1] == few[1] <= 10
    assert 0 < counts.of_callback_epoch(multiclass(203), **TASK, robust=True)[1] <= 10


outcomes = ranks.outcomes_on(2, 3, launch=ranks.with_torchrun)  # as users start a Trainer


@pytest.mark.parametrize("scenario", ranks.scenarios(globals()))
@pytest.mark.slow
def test_on_every_rank(outcomes, scenario):
    for outcome in outcomes:
        assert outcome[scenario] is None, outcome[scenario]


if __name__ == "__main__":
    ranks.work(globals())
