"""The metrics as torchmetrics citizens."""

import io
import pickle
from functools import partial
from itertools import product

import pytest
import torch
from torch.distributed import checkpoint
from torch.distributed.checkpoint.state_dict import get_model_state_dict, set_model_state_dict
from torchmetrics import ClasswiseWrapper, MetricCollection, MetricTracker
from torchmetrics.utilities.exceptions import TorchMetricsUserError
from torchmetrics.wrappers import Running

from tests.support import assert_same, binary, feed, multiclass
from torch_rankece import (
    SKCE,
    BinnedECE,
    CalibrationDiagnosis,
    CalibrationReport,
    CalibrationTest,
    MultiscaleECE,
    RankECE,
    RobustReport,
)
from torch_rankece.functional import binned_ece, calibration_report, rank_ece

Z, Y = binary(600, levels=200)
A, B = (Z[:250], Y[:250]), (Z[250:], Y[250:])


@pytest.fixture(
    params=[
        RankECE,
        BinnedECE,
        CalibrationTest,
        CalibrationReport,
        SKCE,
        partial(RankECE, resolution=64),
        MultiscaleECE,
    ],
    ids=["rank", "binned", "test", "report", "skce", "grid", "multiscale"],
)
def make(request):
    return request.param


def value(make, *batches):
    metric = make()
    metric.update(*map(torch.cat, zip(*batches, strict=True)))
    return metric.compute()


def large():
    """A batch that is packed at once, and added to a table in place."""
    return binary(40_000, levels=50)


def test_forward_gives_the_batch_and_keeps_the_history(make):
    metric = feed(make(), *A)
    metric.compute()
    assert_same(metric(*B), value(make, B))
    assert_same(metric.compute(), value(make, A, B))
    metric.reset()
    assert_same(feed(metric, *B).compute(), value(make, B))


def test_the_state_owns_a_detached_copy(make):
    for data in A, large():
        z, y = data[0].clone().requires_grad_(), data[1].clone()
        metric = make()
        metric.update(z, y)
        z.data.zero_(), y.zero_()
        assert_same(metric.compute(), value(make, data))
        assert not any(x.requires_grad for part in metric.metric_state.values() for x in part)


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_copies_are_independent(make, copy):
    metric = feed(make(), *A)
    metric.compute()
    twin = copy(metric)
    twin.update(*large())
    assert_same(twin.compute(), value(make, A, large()))
    assert_same(feed(metric, *B).compute(), value(make, A, B))


def test_a_state_dict_loads_with_weights_only(make):
    source, stream = torch.nn.ModuleDict({"metric": feed(make(), *A)}), io.BytesIO()
    assert not source.state_dict()
    source["metric"].persistent(True)
    torch.save(source.state_dict(), stream)
    state = torch.load(io.BytesIO(stream.getvalue()), weights_only=True)
    for _ in range(2):  # the second round would see what the first wrote into the checkpoint
        model = torch.nn.ModuleDict({"metric": feed(make(), *B)})
        model["metric"].compute()
        model.load_state_dict(state)
        assert_same(model["metric"].compute(), value(make, A))
        model["metric"].update(*large())
        assert_same(model["metric"].compute(), value(make, A, large()))


@pytest.mark.parametrize("form", [lambda m: m, lambda m: m.metric_state, lambda m: m.state_dict()])
def test_merge_state(make, form):
    other = feed(make(), *B)
    other.persistent(True)
    metric, empty = feed(make(), *A), make()
    metric.compute()
    metric.merge_state(form(other))
    empty.merge_state(form(other))
    empty.update(*large())
    assert_same(metric.compute(), value(make, A, B))
    assert_same(other.compute(), value(make, B))


def test_states_of_other_settings_are_refused():
    metric = feed(BinnedECE(n_bins=[0, 0.3, 1]), *A)
    for other in BinnedECE(n_bins=[0, 0.4, 1]), BinnedECE(n_bins=2), RankECE():
        other.persistent(True)
        with pytest.raises(ValueError, match="was kept as"):
            metric.merge_state(other)
        with pytest.raises(ValueError, match="was kept as"):
            metric.load_state_dict(other.state_dict())
    with pytest.raises(ValueError, match="persistent"):
        metric.merge_state({})
    assert_same(metric.compute(), binned_ece(*A, n_bins=[0, 0.3, 1]))


def test_casting_the_model_leaves_the_state(make):
    metric = feed(make(), *A)
    metric.compute()
    model = torch.nn.Sequential(metric, torch.nn.Linear(1, 1))
    for cast in (
        model.half,
        partial(model.to, torch.bfloat16),
        partial(metric.set_dtype, torch.half),
    ):
        cast()
        assert_same(metric.compute(), value(make, A))
    assert_same(feed(metric, *B).compute(), value(make, A, B))


def test_the_default_dtype_and_autocast_change_nothing(make):
    expected = value(make, A)
    torch.set_default_dtype(torch.bfloat16)
    try:
        with torch.autocast("cpu"):
            found = feed(make(), A[0], A[1].half()).compute()
    finally:
        torch.set_default_dtype(torch.float32)
    assert_same(found, expected)


def test_a_state_made_under_inference_mode_can_be_updated_outside(make):
    metric = make()
    with torch.inference_mode():
        metric.reset()
        metric.update(*large())
    metric.update(*large())
    assert_same(metric.compute(), value(make, large(), large()))


def test_batches_of_different_precisions_mix():
    metric = RankECE(ignore_index=-1, validate_args=False)
    metric.update(A[0].half(), A[1])
    metric.update([0.1, 0.2], [-1, -1])
    metric.update(torch.tensor([0.3]), [-1])
    metric.update(B[0].double(), B[1])
    assert_same(metric.compute(), rank_ece(torch.cat([A[0].half().double(), B[0].double()]), Y))


def test_a_float32_sample_takes_four_bytes_in_few_tensors():
    metric = feed(RankECE(), *binary(100_000), batch_size=16)
    tensors = [x for part in metric.metric_state.values() for x in part]
    assert sum(x.untyped_storage().nbytes() for x in tensors) == 400_000 and len(tensors) <= 16


@pytest.mark.parametrize("resolution", [None, 64])
def test_a_collection_shares_equal_states_and_counts_each_batch_once(resolution):
    kinds = {"rank": RankECE, "test": CalibrationTest, "binned": BinnedECE}
    kinds = {name: partial(kind, resolution=resolution) for name, kind in kinds.items()}
    collection = MetricCollection({name: kind() for name, kind in kinds.items()})
    seen = []
    for step, batch in enumerate([A, B, large(), A, B, large(), large(), A]):
        seen.append(batch)
        if step % 3 == 1:
            assert_same(collection(*batch)["rank"], value(kinds["rank"], batch))
        else:
            collection.update(*batch)
        if step % 2:
            assert_same(collection.compute(), {k: value(kind, *seen) for k, kind in kinds.items()})
    assert sorted(collection.compute_groups.values()) == [["binned"], ["rank", "test"]]


def test_a_collection_keeps_different_settings_apart():
    collection = MetricCollection({"a": RankECE(ignore_index=0), "b": RankECE(ignore_index=-1)})
    ones = torch.ones(250).long()
    collection.update(A[0], ones)
    collection.update(*B)
    y = torch.cat([ones, B[1]])
    assert_same(collection.compute(), {"a": rank_ece(Z[y == 1], y[y == 1]), "b": rank_ece(Z, y)})


def test_a_report_in_a_collection():
    collection = MetricCollection([CalibrationReport()], prefix="val_")
    expected = {f"val_{key}": x for key, x in calibration_report(Z, Y).items()}
    assert_same(feed(collection, Z, Y).compute(), expected)


@pytest.mark.parametrize("kind", [RankECE, BinnedECE, CalibrationTest, SKCE, MultiscaleECE])
def test_a_tracker_finds_the_best_calibrated_epoch(kind):
    tracker = MetricTracker(kind(), maximize=None)
    for power in 4, 1, 2:
        tracker.increment()
        tracker.update(*binary(2000, power=power))
    assert tracker.best_metric(return_step=True)[1] == 1


def test_classwise_wrapper():
    data = multiclass(200, classes=3)
    options = {"task": "multiclass", "num_classes": 3, "mode": "classwise", "average": None}
    wrapper = ClasswiseWrapper(RankECE(from_logits=True, **options), labels=["a", "b", "c"])
    expected = rank_ece(*data, from_logits=True, **options)
    names = ["rankece_a", "rankece_b", "rankece_c"]
    assert_same(feed(wrapper, *data).compute(), dict(zip(names, expected, strict=True)))


@pytest.mark.parametrize("kind", [RankECE, BinnedECE])
def test_a_wrapped_metric_survives_a_cast_and_a_checkpoint(kind):
    def make():
        return ClasswiseWrapper(kind(task="multilabel", num_labels=2, average=None))

    data = Z.reshape(-1, 2), Y.reshape(-1, 2)
    wrapper, expected = feed(make(), *data).to(torch.bfloat16), feed(make(), *data).compute()
    assert_same(wrapper.compute(), expected)
    wrapper.persistent(True)
    loaded = make()
    loaded.load_state_dict(wrapper.state_dict())
    assert_same(loaded.compute(), expected)


@pytest.mark.parametrize("call", ["update", "__call__"])
@pytest.mark.slow
def test_a_compiled_step_is_not_recompiled_as_the_state_grows(call):
    metric = RankECE()
    method = getattr(metric, call)
    step = torch.compile(lambda z, y: method(z * 1, y), backend="eager")
    batches = list(zip(Z.split(20), Y.split(20), strict=True))
    torch.compiler.reset()
    for batch in batches[:3]:
        step(*batch)
    with torch.compiler.set_stance("fail_on_recompile"):
        for batch in batches[3:]:
            step(*batch)
    assert_same(metric.compute(), rank_ece(Z, Y))


def test_running_wrapper():
    running = Running(BinnedECE(), window=2)
    for batch in large(), A, B:
        running.update(*batch)
    assert_same(running.compute(), binned_ece(Z, Y))


def test_plot_keeps_the_meaning_it_has_in_torchmetrics(make):
    metric = feed(make(), *A)
    _, ax = metric.plot([metric.compute()] * 3)
    assert ax.get_xlabel() == "Step" and len(ax.lines[0].get_xdata()) == 3
    assert metric.plot()[1].lines


def test_a_copy_of_a_wrapper_is_a_wrapper():
    data = Z.reshape(-1, 2), Y.reshape(-1, 2)
    wrapper = ClasswiseWrapper(RankECE(task="multilabel", num_labels=2, average=None))
    tracker, collection = MetricTracker(wrapper, maximize=False), MetricCollection({"a": wrapper})
    tracker.increment()
    copies = wrapper.clone(), tracker, collection.clone()
    expected = feed(wrapper, *data).compute()
    for copy in copies:
        assert_same(feed(copy, *data).compute(), expected)


class Holder(torch.nn.Module):
    def __init__(self, metric):
        super().__init__()
        self.layer, self.metric = torch.nn.Linear(2, 1), metric

    def forward(self, x):
        return self.layer(x)


def test_a_model_that_holds_a_metric_can_be_scripted(make):
    model, stream = Holder(feed(make(), *A)), io.BytesIO()
    torch.jit.save(torch.jit.script(model), stream)
    loaded = torch.jit.load(io.BytesIO(stream.getvalue()))
    assert loaded(torch.ones(2)) == model(torch.ones(2))
    assert_same(model.metric.compute(), value(make, A))


@pytest.mark.parametrize("kind", [CalibrationReport, CalibrationDiagnosis, RobustReport])
def test_a_classwise_wrapper_refuses_a_dict(kind):
    data = Z.reshape(-1, 2), Y.reshape(-1, 2)
    options = {"task": "multilabel", "num_labels": 2, "average": None}
    wrapper = feed(ClasswiseWrapper(kind(**options)), *data)
    for call in wrapper.compute, partial(wrapper, *data):
        with pytest.raises(ValueError, match=r"gives a dict. Use it unwrapped.*MultiscaleECE"):
            call()
    assert_same(wrapper.metric.compute()["brier"], (data[0].double() - data[1]).square().mean(0))


def test_a_classwise_wrapper_refuses_one_number():
    data, options = multiclass(200), {"task": "multiclass", "num_classes": 4, "from_logits": True}
    with pytest.raises(ValueError, match=r"average=None.*mode='classwise'"):
        ClasswiseWrapper(MultiscaleECE(**options))(*data)
    options |= {"average": None, "mode": "classwise"}
    found = ClasswiseWrapper(MultiscaleECE(**options))(*data)
    assert_same(torch.stack(list(found.values())), MultiscaleECE(**options)(*data))


@pytest.mark.parametrize("kind", [CalibrationReport, CalibrationDiagnosis])
def test_a_tracker_of_a_dict(kind):
    bare, advised = (MetricTracker(x, maximize=False) for x in (kind(), MetricCollection([kind()])))
    epochs = [binary(500, power=power) for power in (4, 1, 2)]
    for tracker, epoch in product((bare, advised), epochs):
        tracker.increment()
        tracker.update(*epoch)
    with pytest.raises(ValueError, match=r"MetricCollection\(\[metric\]\) with maximize=False"):
        bare.best_metric()
    briers = torch.stack([(z.double() - y).square().mean() for z, y in epochs])
    assert_same(bare.compute_all()["brier"], briers)
    best, step = advised.best_metric(return_step=True)
    assert (best["brier"], step["brier"]) == (pytest.approx(float(briers.min())), briers.argmin())


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("kind", [RankECE, BinnedECE, RobustReport])
def test_a_distributed_checkpoint(kind):
    """It loads into the state_dict of a new model, whose exact state is still empty."""
    saved, loaded = Holder(feed(kind(), Z.double(), Y)), Holder(kind())
    for model in saved, loaded:
        model.metric.persistent(True)
    checkpoint.save(get_model_state_dict(saved), checkpoint_id="folder")
    state = get_model_state_dict(loaded)
    checkpoint.load(state, checkpoint_id="folder")
    stream = io.BytesIO()
    torch.save(get_model_state_dict(saved), stream)
    whole = torch.load(io.BytesIO(stream.getvalue()), weights_only=True)
    for given in state, whole, saved.state_dict():
        set_model_state_dict(loaded, given)
        assert_same(loaded.metric.compute(), saved.metric.compute())
        loaded.metric.reset()
    assert not hasattr(saved.metric, "data")


def test_the_remedies_for_a_state_that_is_refused():
    other, metric = feed(BinnedECE(n_bins=7), *A), BinnedECE(n_bins=7)
    with pytest.raises(ValueError, match=r"empty unless persistent\(True\)"):
        metric.merge_state(other.state_dict())
    other.persistent(True)
    with pytest.raises(ValueError, match="Create the metric with the same"):
        BinnedECE().merge_state(other.state_dict())
    metric.merge_state(other.state_dict())
    metric.sync(dist_sync_fn=lambda x, group: [x], distributed_available=lambda: True)
    with pytest.raises(TorchMetricsUserError, match=r"Call unsync\(\) first"):
        metric.update(*B)
    metric.unsync()
    assert_same(feed(metric, *B).compute(), binned_ece(Z, Y, n_bins=7))
