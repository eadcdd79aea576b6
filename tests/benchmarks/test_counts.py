"""The work that an accelerator is given, and the counter that measures it."""

from functools import partial

import pytest
import torch

from benchmarks.performance import counts
from benchmarks.performance.counter import Counter
from benchmarks.performance.pretend_device import CPU, accelerator
from tests.support import assert_same, binary, feed, multiclass
from torch_rankece import (
    BinnedECE,
    CalibrationDiagnosis,
    CalibrationReport,
    RankECE,
    RobustReport,
    SmoothECE,
)

CLASSES = {"task": "multiclass", "num_classes": 4}


@pytest.mark.parametrize(
    ("work", "waits", "launches"),
    [
        (lambda x: x[1:].view(-1, 3).new_empty(5), 0, 0),
        (lambda x: (x + 1).sum(), 0, 2),
        (lambda x: x.sum().item(), 1, 1),
        (lambda x: bool(x[0]), 1, 0),
        (lambda x: x.tolist(), 1, 1),
        (lambda x: x[x > 0], 1, 2),
        (lambda x: x[x.argsort()], 0, 2),
        (lambda x: x.nonzero(), 1, 1),
        (lambda x: torch.ones(3).to(x.device), 1, 1),
        (lambda x: torch.ones(3).to(x.device, non_blocking=True), 0, 1),
        (lambda x: torch.ones(3).sum().item(), 0, 0),
    ],
)
def test_the_counter(work, waits, launches):
    with accelerator(CPU) as device:
        x = torch.rand(10).to(device)
        with Counter() as counter:
            work(x)
    assert (counter.waits, counter.launches) == (waits, launches)


def test_the_counters_peak_leaves_out_what_was_freed():
    with accelerator(CPU) as device, Counter() as counter:
        for _ in range(5):
            (torch.ones(1000, device=device).add_(1) * 2)[:10].neg_()
    assert counter.peak == 8000


def batches():
    (logits, y), (z, hit) = multiclass(64), binary(64)
    yield (z, hit), {}
    yield (z.logit().half(), hit.float()), {"from_logits": True, "ignore_index": 1}
    yield (z.view(4, 16), hit.view(4, 16)), {}
    yield (logits, y), CLASSES | {"from_logits": True}
    yield (logits.softmax(1), y), CLASSES | {"mode": "classwise", "ignore_index": 2}
    yield (z.view(16, 4), hit.view(16, 4)), {"task": "multilabel", "num_labels": 4}


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize(
    "make", [RankECE, partial(RankECE, resolution=64), BinnedECE, RobustReport]
)
def test_an_update_waits_once_or_never(make, validate):
    for batch, options in batches():
        large = [torch.cat([x] * 200) for x in batch]  # so that some updates pack what is waiting
        metric = make(validate_args=validate, **options)
        assert counts.of_update(metric, large, CPU, times=4).waits == validate


@pytest.mark.parametrize("validate", [True, False])
def test_ids_and_weights_add_no_wait(validate):
    batch = *binary(64), torch.arange(64) // 2, torch.rand(64)
    assert counts.of_update(RobustReport(validate_args=validate), batch, CPU).waits == validate


@pytest.mark.parametrize("validate", [True, False])
def test_the_callback_never_waits_after_the_first_batch(validate):
    count = partial(counts.of_callback_batch, device=CPU, validate_args=validate)
    plain = count(multiclass(256, 1000), task="multiclass", num_classes=1000)
    weighted = count((*multiclass(64), torch.rand(64)), **CLASSES, robust=True, ignore_index=2)
    assert plain.waits == weighted.waits == 0
    assert plain.launches <= 20


@pytest.mark.parametrize("average", ["macro", None])
@pytest.mark.slow
def test_simulating_many_classes_takes_few_waits(average):
    task = {"task": "multiclass", "num_classes": 200, "mode": "classwise", "from_logits": True}
    metric = CalibrationReport(**task, average=average)
    assert counts.of_compute(metric, multiclass(500, 200), CPU).waits <= 50


@pytest.mark.slow
def test_a_reports_peak():
    n = 10**6
    assert counts.of_compute(CalibrationReport(), binary(n), CPU).peak <= 64e6 + 32 * n


@pytest.mark.parametrize("make", [CalibrationReport, RobustReport, SmoothECE, CalibrationDiagnosis])
@pytest.mark.slow
def test_the_accelerators_branches_give_the_cpus_values(make):
    options = {"task": "multiclass", "num_classes": 12, "mode": "classwise", "average": None}
    make = partial(make, **options, from_logits=True, ignore_index=12)
    logits, y = multiclass(150, 12)
    y[::7] = 12
    with accelerator(CPU) as device:
        found = feed(make(), logits.to(device), y.to(device)).compute()
        found = torch.utils._pytree.tree_map(lambda x: x.hidden, found)
    assert_same(found, feed(make(), logits, y).compute())
