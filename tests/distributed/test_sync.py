"""Real gloo runs give the single-process value on every rank."""

import warnings
from contextlib import nullcontext
from functools import partial

import pytest
import torch
import torch.distributed as dist
from torchmetrics import MetricCollection
from torchmetrics.utilities.distributed import gather_all_tensors

from tests import ranks
from tests.support import assert_same, binary, feed, multiclass
from torch_rankece import (
    SKCE,
    BinnedECE,
    CalibrationDiagnosis,
    CalibrationReport,
    CalibrationTest,
    RankECE,
    RobustReport,
    SmoothECE,
)
from torch_rankece.functional import calibration_report, calibration_test, rank_ece, robust_report

Z, Y = binary(1001, levels=300, power=1.1)
MAKERS = [
    CalibrationReport,
    partial(CalibrationReport, resolution=256),
    partial(RankECE, ties="random"),
    BinnedECE,
    partial(BinnedECE, strategy="quantile"),
    partial(CalibrationTest, method="monte_carlo", n_resamples=99),
    partial(SKCE, estimator="linear"),
    SmoothECE,
    CalibrationDiagnosis,
    partial(CalibrationTest, method="kuiper"),
]


def alone(make, *data):
    return feed(make(sync_on_compute=False), *data).compute()


def dealt(rank, world):
    return Z[rank::world], Y[rank::world]


def on_ranks_uneven_shares(rank, world):
    share = (
        slice(*[0, 1, 700][rank : rank + 2]) if rank < world - 1 else slice([0, 1, 700][rank], None)
    )
    for make in MAKERS:
        metric = feed(make(), Z[share], Y[share])
        for _ in range(2):
            assert_same(metric.compute(), alone(make, Z, Y))


def on_ranks_one_is_empty(rank, world):
    for make in MAKERS:
        for dtype in torch.float32, torch.float64:
            metric = make()
            if rank:
                z, y = dealt(rank - 1, world - 1)
                feed(metric, z.to(dtype), y)
            assert_same(metric.compute(), alone(make, Z.to(dtype), Y))


def on_ranks_all_are_empty(rank, world):
    for make in RankECE, BinnedECE:
        with pytest.warns(UserWarning, match="at least two"):
            assert make().compute().isnan()


def on_ranks_different_dtypes(rank, world):
    dtypes = [torch.bfloat16, torch.float64, torch.float16]
    parts = [(dealt(r, world)[0].to(dtypes[r]), dealt(r, world)[1]) for r in range(world)]
    z, y = torch.cat([z.double() for z, _ in parts]), torch.cat([y for _, y in parts])
    assert_same(feed(RankECE(), *parts[rank]).compute(), rank_ece(z, y))


def on_ranks_classwise_with_an_empty_rank(rank, world):
    logits, y = multiclass(101)
    y[::7] = -1
    options = {"task": "multiclass", "num_classes": 4, "mode": "classwise", "average": None}
    options |= {"from_logits": True, "ignore_index": -1}
    metric = CalibrationReport(**options)
    if rank:
        feed(metric, logits[rank - 1 :: world - 1], y[rank - 1 :: world - 1])
    assert_same(metric.compute(), calibration_report(logits, y, **options))


def on_ranks_only_one_updates_between_computes(rank, world):
    metric = feed(RankECE(), *dealt(rank, world))
    metric.compute()
    if rank == 0:
        metric.update(Z[:9], Y[:9])
    assert_same(metric.compute(), rank_ece(torch.cat([Z, Z[:9]]), torch.cat([Y, Y[:9]])))


def on_ranks_a_bad_value_raises_everywhere_and_the_metric_stays_usable(rank, world):
    for make in RankECE, BinnedECE, partial(RankECE, resolution=64):
        metric = feed(make(validate_args=False), *dealt(rank, world))
        if rank == 1:
            metric.update([0.5, 7.5], [0, 1])
        for _ in range(2):
            with pytest.raises(ValueError, match=r"7\.5"):
                metric.compute()
        metric.reset()
        assert_same(feed(metric, *dealt(rank, world)).compute(), alone(make, Z, Y))


def on_ranks_the_extra_methods_sync(rank, world):
    data, report = dealt(rank, world), calibration_report(Z, Y)
    assert_same(feed(CalibrationTest(), *data).result(), calibration_test(Z, Y))
    ends = feed(RankECE(), *data).confidence_interval()
    assert_same(ends, (report["rank_ece_low"], report["rank_ece_high"]))
    _, ax = feed(CalibrationReport(), *data).plot_reliability()
    assert "n = 1,001" in ax.get_legend().get_texts()[0].get_text()
    simulated = feed(CalibrationTest(), Z[rank:30:world] / 3, Y[rank:30:world])
    assert simulated.compute() == calibration_test(Z[:30] / 3, Y[:30]).pvalue


def on_ranks_torchmetrics_options(rank, world):
    data, expected = dealt(rank, world), rank_ece(Z, Y)
    assert_same(RankECE()(*data), rank_ece(*data))
    stepwise = RankECE(dist_sync_on_step=True)
    assert_same([stepwise(*data), stepwise.compute()], [expected] * 2)
    assert_same(feed(RankECE(compute_on_cpu=True), *data).compute(), expected)
    collection = feed(MetricCollection([RankECE(), CalibrationTest()]), *data)
    assert_same(collection.compute()["RankECE"], expected)

    local = feed(RankECE(sync_on_compute=False), *data)
    with local.sync_context():
        assert_same(local.compute(), expected)
    assert_same(local.compute(), rank_ece(*data))

    for make in RankECE, BinnedECE:
        calls = []

        def gather(tensor, group, calls=calls):
            calls.append(tensor)
            return gather_all_tensors(tensor, group)

        assert_same(feed(make(dist_sync_fn=gather), *data).compute(), alone(make, Z, Y))
        assert calls


def on_ranks_process_group(rank, world):
    groups = dist.new_group([0]), dist.new_group(list(range(1, world)))
    data = dealt(rank - 1, world - 1) if rank else (Z[:50], Y[:50])
    for make in RankECE, BinnedECE:
        metric = feed(make(process_group=groups[min(rank, 1)]).clone(), *data)
        assert_same(metric.compute(), alone(make, *((Z, Y) if rank else data)))


def on_ranks_a_grid_is_synced_by_one_all_reduce(rank, world):
    metric = feed(RankECE(resolution=64), *dealt(rank, world))
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        metric.compute()
    assert [e.name for e in profile.events() if e.name.startswith("gloo:")] == ["gloo:all_reduce"]


def on_ranks_the_robust_report(rank, world):
    ids, weight, metric = torch.arange(1001) // 7, Z + 1, RobustReport()
    metric.update(*(x[rank::world] for x in (Z, Y, ids, weight)))
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        assert_same(metric.compute(), robust_report(Z, Y, cluster=ids, sample_weight=weight))
    assert [e.name for e in profile.events() if e.name.startswith("gloo:")] == ["gloo:all_reduce"]
    images = Z.view(143, 7), Y.view(143, 7)
    found = feed(
        RobustReport(), *(x[rank - 1 :: world - 1][: 143 * rank] for x in images)
    ).compute()
    assert_same(found, robust_report(*images))
    assert_same(feed(RobustReport(), *(x[rank::world] for x in images)).compute(), found)
    with pytest.warns(UserWarning, match="counted once"):
        assert_same(feed(RobustReport(), *images).compute(), found)


def on_ranks_identical_ones_count_once(rank, world):
    order = torch.randperm(1001, generator=torch.Generator().manual_seed(rank))
    custom = partial(RankECE, dist_sync_fn=lambda x, group: gather_all_tensors(x, group))
    for make in [*MAKERS, custom, partial(BinnedECE, debias=True)]:
        with pytest.warns(UserWarning, match="Every rank.*sync_on_compute=False"):
            assert_same(feed(make(), Z[order], Y[order]).compute(), alone(make, Z, Y))
    with pytest.warns(UserWarning, match="Every rank"):
        assert_same(RankECE(dist_sync_on_step=True)(Z, Y), rank_ece(Z, Y))
    options = {"task": "multilabel", "num_labels": 7, "average": None}
    with pytest.warns(UserWarning, match="Every rank"):
        report = feed(CalibrationReport(**options), Z.view(-1, 7), Y.view(-1, 7)).compute()
    assert report["n"].tolist() == [143] * 7


def on_ranks_some_are_identical(rank, world):
    share = dealt(min(rank, 1), 2)  # as under tensor parallelism
    for make in MAKERS:
        with pytest.warns(UserWarning, match="Several ranks") if world > 2 else nullcontext():
            assert_same(feed(make(), *share).compute(), alone(make, Z, Y))


def on_ranks_that_agree_by_chance_all_count(rank, world):
    for z, y in ([0.2, 0.7], [0, 1]), ([0.9] * 1000, [1, 0] * 500):
        z, y = torch.tensor(z), torch.tensor(y)
        for make in *MAKERS[:2], partial(BinnedECE, debias=True):
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                found = feed(make(), z, y).compute()
            assert_same(found, alone(make, z.repeat(world), y.repeat(world)))


def on_ranks_a_dtensor_is_refused_with_advice_that_works(rank, world):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.tensor import Shard, distribute_tensor

    mesh, (logits, y) = init_device_mesh("cpu", (world,)), multiclass(60, classes=6)
    options = {"task": "multiclass", "num_classes": 6, "from_logits": True}
    by_sample, by_class = (distribute_tensor(logits, mesh, [Shard(dim)]) for dim in (0, 1))
    local, full = RankECE(**options), RankECE(**options)
    with pytest.raises(ValueError, match=r"DTensor.*to_local\(\).*full_tensor\(\)"):
        full.update(by_class, y)
    local.update(by_sample.to_local(), y.chunk(world)[rank])
    full.update(by_class.full_tensor(), y)
    with pytest.warns(UserWarning, match="counted once"):
        assert_same([local.compute(), full.compute()], [rank_ece(logits, y, **options)] * 2)


outcomes = ranks.outcomes_on(2, 3)


@pytest.mark.parametrize("scenario", ranks.scenarios(globals()))
@pytest.mark.slow
def test_on_every_rank(outcomes, scenario):
    for outcome in outcomes:
        assert outcome[scenario] is None, outcome[scenario]
