"""Devices. Tensors without values reveal any wait for the device, and any stray CPU tensor."""

import contextlib
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode

from benchmarks.performance import counts, large_batches
from benchmarks.performance.pretend_device import CPU, accelerator
from tests.devices import MAKERS, fitted_and_grouped
from tests.support import assert_same, binary, feed, multiclass
from torch_rankece import (
    BinnedECE,
    CalibrationReport,
    CalibrationTest,
    GroupReport,
    RankECE,
    RobustReport,
    TemperatureFit,
    functional,
)
from torch_rankece._inputs.conversion import to_device_of
from torch_rankece._state import exact as counting
from torch_rankece._state import exact as sorting
from torch_rankece._state import samples
from torch_rankece._state.exact import ExactStore
from torch_rankece._stats import adaptive as unlikely_labels
from torch_rankece._stats import calibration_test as classical
from torch_rankece._stats import calibration_test as paper
from torch_rankece._stats import components, skce
from torch_rankece._stats import multiscale_ece as multiscale
from torch_rankece._stats import rank_ece as intervals
from torch_rankece._stats.binned_ece import bin_sums, binned_ece_of
from torch_rankece._stats.rank_ece import rank_ece_of
from torch_rankece._stats.skce import median_distance


@pytest.fixture(params=["meta", "lazy"])
def device(request):
    fake = FakeTensorMode() if request.param == "lazy" else contextlib.nullcontext()
    with fake:
        yield torch.empty(0, device=request.param).device


@pytest.mark.parametrize(
    "make", [RankECE, partial(RankECE, resolution=256), *MAKERS[3:5], RobustReport]
)
@pytest.mark.parametrize("from_logits", [False, True])
@pytest.mark.parametrize(
    ("options", "shapes"),
    [
        ({}, [(), ()]),
        ({}, [(2,), ()]),
        ({"task": "multiclass", "num_classes": 3}, [(3, 2), (2,)]),
        ({"task": "multiclass", "num_classes": 3, "mode": "classwise"}, [(3,), ()]),
        ({"task": "multilabel", "num_labels": 3}, [(3,), (3,)]),
    ],
)
def test_an_unvalidated_update_never_waits(device, make, from_logits, options, shapes):
    metric = make(validate_args=False, from_logits=from_logits, ignore_index=-1, **options)
    for n in 8, 8, 40_000, 8:
        metric.update(*(torch.empty(n, *s, device=device, dtype=torch.float16) for s in shapes))
    held = [x for part in metric.metric_state.values() for x in part]
    assert held and {x.device for x in held} == {device}


@pytest.mark.parametrize(("rows", "ties"), [(1, None), (1, 0), (3, None), (3, 5)])
def test_the_statistics_never_wait(device, rows, ties):
    keys = sorting.sort(torch.empty(rows, 100, dtype=torch.int32, device=device))
    tally = replace(counting.count_ties(keys, width=100), max_repeated=ties)
    results = [
        rank_ece_of(tally),
        paper.asymptotic_test(tally),
        paper.finite_test(tally),
        *classical.kuiper(tally),
        *classical.spiegelhalter(tally),
        components.approximate(components.components(tally)),
        unlikely_labels.log_chernoff_bound(tally),
        *intervals.rank_ece_ends(tally, 0.95, "asymptotic"),
        *multiscale.multiscale(tally, 0.95),
        binned_ece_of(bin_sums(tally, 15), "l2"),
        binned_ece_of(bin_sums(tally, (0, 0.5, 1)), "max"),
        binned_ece_of(bin_sums(tally, "sqrt", "quantile"), "squared", debias=True),
    ]
    if rows == 1:
        results.append(skce.Quadratic(tally, "laplace", median_distance(tally)).estimate)
    assert {(x.device, x.dtype, x.shape) for x in results} == {(device, torch.float64, (rows,))}


@pytest.mark.parametrize(
    "make", [*MAKERS, CalibrationTest, partial(CalibrationTest, method="monte_carlo")]
)
def test_no_tensor_is_made_on_the_default_device(make):
    """Covers the steps that do read values, by keeping the data away from the default device."""
    for z, y in binary(300, levels=100), binary(30, power=3):
        expected = feed(make(), z, y)
        extras = [
            "compute",
            *(x for x in ("result", "confidence_interval") if hasattr(expected, x)),
        ]
        for name in extras[: 1 if isinstance(expected, BinnedECE) else None]:
            with torch.device("meta"):
                found = getattr(feed(make(), z, y), name)()
            assert_same(found, getattr(expected, name)())


def test_the_state_follows_the_module():
    metric = feed(RankECE(), *binary(100)).to("meta")
    assert {x.device.type for name in metric._defaults for x in getattr(metric, name)} == {"meta"}


def test_a_device_without_float64_gets_float32_results(monkeypatch):
    expected = feed(CalibrationReport(), *binary(300)).compute()
    monkeypatch.setattr(samples, "has_float64", lambda device: False)
    found = feed(CalibrationReport(), *binary(300)).compute()
    assert_same(found, {key: value.float() for key, value in expected.items()})


def test_what_mps_lacks_is_computed_before_a_result_moves_there(monkeypatch):
    dtypes = {}

    class Watch(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if function.__name__ in ("cummax", "erfc") and args[0].is_floating_point():
                dtypes.setdefault(function.__name__, set()).add(args[0].dtype)
            return function(*args, **(kwargs or {}))

    monkeypatch.setattr(samples, "has_float64", lambda device: False)
    z, y = (x.view(100, 3) for x in binary(300))
    options = {"task": "multilabel", "num_labels": 3}
    with Watch():
        functional.calibration_report(z, y, **options, average=None)
        functional.group_report(z, y, torch.arange(100) % 2, **options)
        functional.calibration_summary(z, y, **options)
        assert functional.compare_calibration(z, z**2, y, **options).pvalue.dtype == torch.float32
    assert dtypes == {"cummax": {torch.float64}, "erfc": {torch.float64}}


class Copies(TorchFunctionMode):
    """Notes the dtype and `non_blocking` of each copy to a device, which need not exist."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function is torch.Tensor.to:
            self.seen.append((args[0].dtype, kwargs["non_blocking"]))
            return args[0]
        return function(*args, **kwargs or {})


@pytest.mark.parametrize(
    ("source", "device", "copy"),
    [
        ("cpu", "meta", (torch.float64, True)),
        ("cpu", "mps", (torch.float32, False)),
        ("meta", "cpu", (torch.float64, False)),
    ],
)
def test_how_float64_labels_reach_the_predictions(source, device, copy):
    labels = torch.ones(3, dtype=torch.float64, device=source)
    with Copies() as copies:
        to_device_of(labels, SimpleNamespace(device=torch.device(device)))
    assert copies.seen == [copy]


def test_more_than_cuda_can_sort_is_refused_early():
    with FakeTensorMode():
        z = torch.empty(2**30, dtype=torch.float32, device="cuda")
        keys, store = z.view(torch.int32).unsqueeze(0), ExactStore(1)
        data = store.merge([], [keys])
        with pytest.raises(ValueError, match=r"2,147,483,648.*resolution=65536"):
            store.merge(data, [keys])
        assert len(data) == 1
        with pytest.raises(ValueError, match="resolution=65536"):
            sorting.sort(torch.cat([keys, keys], dim=1))  # as two ranks would bring


def test_a_grid_holds_more_than_cuda_can_sort():
    data = binary(1000)
    metric = feed(CalibrationReport(resolution=65_536), *data)
    for _ in range(22):
        metric.merge_state(metric.clone())
    found = metric.compute()
    assert found["n"] == 1000 * 2**22 > 2**31
    assert found["bias"] == pytest.approx(float((data[0] - data[1]).mean()), rel=1e-5)


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.slow
def test_the_temperature_and_the_groups_on_the_accelerators_branches(validate):
    with accelerator(CPU) as device:
        found = list(fitted_and_grouped(device, validate_args=validate))
        found = torch.utils._pytree.tree_map(lambda x: getattr(x, "hidden", x), found)
    assert_same(found, list(fitted_and_grouped("cpu")), 1e-5)


@pytest.mark.parametrize("validate", [True, False])
def test_a_temperature_and_groups_wait_no_more_than_a_report(validate):
    task = {"task": "multiclass", "num_classes": 4, "from_logits": True, "validate_args": validate}
    for batch, options in (multiclass(64), task), (binary(64), {"validate_args": validate}):
        weighted, grouped = (*batch, torch.rand(64)), (*batch, torch.arange(64) % 2)
        assert counts.of_update(TemperatureFit(**options), weighted, CPU).waits == validate
        if options is task:
            shifts = TemperatureFit(class_shifts=True, **task)
            assert counts.of_update(shifts, weighted, CPU).waits == validate
        for store in {}, {"robust": True}, {"resolution": 32}:
            metric = GroupReport(group_names=["a", "b"], **options, **store)
            assert counts.of_update(metric, grouped, CPU).waits == validate


@pytest.mark.parametrize(
    ("form", "update"),
    [
        ("Pixels", "The callback, `summary`"),
        ("Pixels", "`TemperatureFit`, shifts"),
        ("Pixels, classwise", "`RobustReport`, ids and weights"),
        ("One-hot labels", "`GroupReport`"),
        ("One-hot labels", "`calibrate`"),
        ("Multilabel masks", "`TemperatureFit`"),
        ("A vocabulary", "The callback, `temperature`"),
        ("A vocabulary", "`calibrate`"),
    ],
)
@pytest.mark.slow
def test_a_large_batch_keeps_to_the_limits_on_launches_waits_and_memory(form, update):
    found = large_batches.cost(form, update, torch.float16)
    assert 0 < found.launches <= large_batches.FORMS[form].limit(*large_batches.UPDATES[update][1:])
    assert found.waits == ("callback" not in update) and found.scratch <= large_batches.MOST_SCRATCH


def test_an_unknown_group_on_an_accelerator_is_named_and_nothing_is_added():
    with accelerator(CPU) as device:
        metric = GroupReport(group_names=["a", "b"])
        with pytest.raises(ValueError, match="groups holds 2, which is not"):
            metric.update(*(x.to(device) for x in (*binary(9), torch.arange(9) % 3)))
        assert not any(metric.metric_state.values())


def test_an_unknown_group_that_was_not_validated_raises_at_compute():
    with accelerator(CPU) as device:
        metric = GroupReport(group_names=["a", "b"], validate_args=False)
        metric.update(*(x.to(device) for x in (*binary(9), torch.arange(9) % 3)))
        with pytest.raises(ValueError, match="3 entries that are not among group_names"):
            metric.compute()
