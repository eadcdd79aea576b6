"""The temperature, the groups and the summary on one, two and three real processes."""

import contextlib
import io

import pytest
import torch
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import Replicate, Shard, distribute_tensor
from torch.distributed.tensor.parallel import ColwiseParallel, parallelize_module
from torch.utils.data import DataLoader, DistributedSampler, Subset, TensorDataset

from benchmarks.performance.counter import Counter
from tests import ranks
from tests.lightning.models import TASK, Model, logged, trainer
from tests.lightning.scaled_models import check_training_and_checkpoints
from tests.scaler.test_class_shifts import FIVE, assert_same_fit, biased, loss_of
from tests.support import assert_same, binary, multiclass, without_the_call
from torch_rankece import (
    CalibrationCallback,
    GroupReport,
    TemperatureFit,
    TemperatureScaler,
    unpadded,
)
from torch_rankece.functional import calibration_summary, fit_temperature, group_report

outcomes = ranks.outcomes_on(1, 2, 3)
OPTIONS = TASK | {"from_logits": True, "ignore_index": 3}
NAMES = ["north", "south", "on rank 0 alone", "nowhere"]
GROUPS = (torch.arange(401) % 5 % 2).masked_fill(torch.arange(401) % 6 == 0, 2)
DATA = (*multiclass(401), GROUPS)


def shard(data, rank, world):
    data = TensorDataset(*data)
    loader = DataLoader(data, 16, sampler=DistributedSampler(data, world, rank, shuffle=False))
    return [[x[real] for x in batch] for batch, real in unpadded(loader)]


def fed(metric, batches):
    for batch in batches:
        metric.update(*batch)
    return metric


def on_ranks_the_temperature(rank, world):
    weight = torch.arange(401) % 3 + 1.0
    for data, options in (multiclass(401), OPTIONS), (binary(401), {}):
        expected = fit_temperature(*data, sample_weight=weight, **options)
        metric = fed(TemperatureFit(**options), shard((*data, weight), rank, world))
        with Counter() as counter:
            assert_same(metric.compute(), expected, 1e-6)
        assert counter.collectives == 1
        last_alone = [(*data, weight)] * (rank == world - 1)
        assert_same(fed(TemperatureFit(**options), last_alone).compute(), expected, 1e-6)


def on_ranks_class_shifts(rank, world):
    logits, y = biased(401 * 3)
    y[y == 4], y[::9] = 0, -100  # an absent class, and ignored entries
    logits[:, 3].masked_fill_((y != 3) & (torch.arange(len(y)) % 2 == 0), -torch.inf)
    order, options = y.argsort(), FIVE | {"ignore_index": -100}
    pixels = logits[order].view(401, 3, 5).movedim(2, 1), y[order].view(401, 3)
    weight = torch.arange(401) % 3 + 1.0
    expected = fit_temperature(*pixels, sample_weight=weight, **options)
    for batches in shard((*pixels, weight), rank, world), [(*pixels, weight)] * (rank == world - 1):
        assert_same_fit(fed(TemperatureFit(**options), batches).compute(), expected)

    scaler, data = TemperatureScaler(num_classes=5), TensorDataset(logits[order], y[order])
    run = trainer(CalibrationCallback(**options, scaler=scaler), devices=world, strategy="ddp")
    run.validate(Model(), DataLoader(Subset(data, range(1201)), 64), verbose=False)
    expected = fit_temperature(*data[:1201], **options)
    assert_same_fit(scaler.shift.double(), expected["shift"])


def on_ranks_class_shifts_beyond_the_limit(rank, world):
    (logits, y), fresh = biased(20_000), biased(20_000, seed=1)
    full, order = fit_temperature(logits, y, **FIVE), y.argsort().tensor_split(world)[rank]
    with pytest.MonkeyPatch.context() as patch, pytest.warns(UserWarning, match="uniform sample"):
        patch.setattr("torch_rankece._scaler.fit_temperature.MAX_LOGITS", 5 * 3000)
        fit = fed(TemperatureFit(**FIVE), [(logits[order], y[order])]).compute()
    assert fit["n"] == 20_000 and loss_of(fit, *fresh) < 1.01 * loss_of(full, *fresh)
    shifts = [None] * world
    torch.distributed.all_gather_object(shifts, fit["shift"].tolist())
    assert shifts == [shifts[0]] * world


def on_ranks_a_scaler_takes_a_dtensor_and_a_sharded_layer_takes_no_fit(rank, world):
    mesh, logits = init_device_mesh("cpu", (world,)), multiclass(6)[0]
    scaler = TemperatureScaler(num_classes=4).eval()
    scaler.set({"temperature": 2, "shift": [1, 0, -1, 0]})
    for placement in Replicate(), Shard(0), Shard(1):
        found = scaler(distribute_tensor(logits, mesh, [placement]))
        assert_same(found.full_tensor(), scaler(logits))
    with pytest.raises(ValueError, match="sharded"):
        scaler.fold_into(parallelize_module(torch.nn.Linear(3, 4), mesh, ColwiseParallel()))


def on_ranks_identical_ranks_count_once(rank, world):
    metrics = (
        fed(TemperatureFit(**OPTIONS), [DATA[:2]]),
        fed(TemperatureFit(**OPTIONS, class_shifts=True), [DATA[:2]]),
        fed(GroupReport(group_names=NAMES, **OPTIONS), [DATA]),
    )
    expected = (
        fit_temperature(*DATA[:2], **OPTIONS),
        fit_temperature(*DATA[:2], **OPTIONS, class_shifts=True),
        group_report(*DATA, group_names=NAMES, **OPTIONS),
    )
    for metric, values in zip(metrics, expected, strict=True):
        with (
            pytest.warns(UserWarning, match="same samples")
            if world > 1
            else contextlib.nullcontext()
        ):
            assert_same(metric.compute(), values)


def on_ranks_the_groups(rank, world):
    for options in {}, {"robust": True}, {"resolution": 64}, {"mode": "classwise"}:
        options = OPTIONS | options | {"group_names": NAMES}
        alone = fed(GroupReport(**options, sync_on_compute=False), [DATA])
        for batches in shard(DATA, rank, world), [DATA] * (rank == world - 1):
            metric = fed(GroupReport(**options), batches)
            assert_same(metric.compute(), alone.compute(), 1e-7)
        assert metric.summary() == alone.summary()


def on_ranks_collectives_do_not_grow_with_the_groups(rank, world):
    counts = []
    for groups in 3, 300:
        metric = fed(GroupReport(group_names=range(groups), **OPTIONS), shard(DATA, rank, world))
        with Counter() as counter:
            metric.sync()
        counts.append(counter.collectives)
    assert counts[0] == counts[1] > 0


def on_ranks_the_callbacks_groups_and_summary(rank, world):
    rows = [(x, y, NAMES[i]) for x, y, i in zip(*DATA, strict=True)]
    callback = CalibrationCallback(**OPTIONS, group_by=2, group_names=NAMES, summary=True)
    run = trainer(callback, devices=world, strategy="ddp")
    with contextlib.redirect_stdout(io.StringIO()) as out:
        run.validate(Model(lambda *pair: pair), DataLoader(rows, 16), verbose=False)
    expected = group_report(*DATA, group_names=NAMES, **OPTIONS)
    found = {key.removeprefix("val_"): x for key, x in logged(run).items() if "group" in key}
    assert_same(found, {key.replace(" ", "_"): x for key, x in expected.items()})
    text = calibration_summary(*DATA, group_names=NAMES, **OPTIONS)
    assert without_the_call(out.getvalue()).count(without_the_call(text)) == (rank == 0)


def on_ranks_the_scaler_under_ddp(rank, world):
    check_training_and_checkpoints("checkpoints", devices=world, strategy="ddp")


@pytest.mark.parametrize("scenario", ranks.scenarios(globals()))
@pytest.mark.slow
def test_on_every_rank(outcomes, scenario):
    for outcome in outcomes:
        assert outcome[scenario] is None, outcome[scenario]
