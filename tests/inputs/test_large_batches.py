"""A large batch of logits is read in chunks, and never copied whole."""

from functools import partial

import pytest
import torch

from benchmarks.performance.counter import Counter
from benchmarks.performance.pretend_device import CPU, accelerator
from tests.support import assert_same
from torch_rankece import BinnedECE, RankECE, RobustReport, _budgets
from torch_rankece._inputs.options import Options
from torch_rankece._inputs.shapes import arrange_with_units
from torch_rankece._state import samples as queue

TOKENS = {"task": "multiclass", "next_token": True, "ignore_index": -100}


@pytest.fixture
def split_from(monkeypatch):
    """Makes small batches count as large."""

    def set_limit(values):
        monkeypatch.setattr(_budgets, "_LARGE_ON_CPU", values)
        monkeypatch.setattr(_budgets, "_SCRATCH", values * _budgets._BYTES_A_LOGIT)
        monkeypatch.setattr(queue, "QUEUED_VALUES", values)

    return set_limit


def tokens(classes, class_dim=-1, dtype=torch.float32, shape=(3, 11)):
    target = torch.randint(classes, shape).masked_fill(torch.rand(shape) < 0.2, -100)
    logits = 3 * torch.randn(*shape, classes)
    return logits.to(dtype).movedim(-1, class_dim).contiguous(), target


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32])
@pytest.mark.parametrize("class_dim", [1, -1])
@pytest.mark.parametrize("make", [RankECE, BinnedECE, RobustReport])
def test_a_language_models_update_fits_the_scratch_memory(make, class_dim, dtype):
    shape = (4, 1024, 50_000) if class_dim == -1 else (4, 50_000, 1024)
    logits = torch.empty(shape, dtype=dtype, device="meta")
    target = torch.empty(4, 1024, dtype=torch.int64, device="meta")
    metric = make(
        **TOKENS, num_classes=50_000, from_logits=True, class_dim=class_dim, validate_args=False
    )
    with Counter() as counter:
        metric.update(logits, target)
    assert 0 < counter.peak < 2**28


@pytest.mark.parametrize("from_logits", [True, False])
@pytest.mark.parametrize("method", ["update", "forward"])
def test_a_validated_batch_behind_a_waiting_one_is_not_copied_whole(
    split_from, method, from_logits
):
    split_from(2**15)
    logits, target = tokens(2000, dtype=torch.bfloat16, shape=(4, 200))
    preds = logits if from_logits else logits.softmax(-1)
    metric = RankECE(**TOKENS, num_classes=2000, from_logits=from_logits, class_dim=-1)
    with accelerator(CPU) as device:
        preds, target = preds.to(device), target.to(device)
        metric.update(preds[:1, :3], target[:1, :3])
        with Counter() as counter:
            getattr(metric, method)(preds, target)
    assert counter.peak < preds.nbytes / 4
    assert counter.waits == 1 or method == "forward"


def test_a_large_batch_is_not_joined_to_those_that_wait(split_from):
    split_from(2**15)
    metric = RankECE(task="multiclass", num_classes=2000, from_logits=True)
    with accelerator(CPU) as device:
        logits, target = torch.randn(800, 2000).to(device), torch.randint(9, (800,)).to(device)
        metric.update(logits[:2], target[:2])
        with Counter() as counter:
            metric.update(logits, target)
    assert counter.peak < logits.nbytes / 4


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("class_dim", [1, -1])
@pytest.mark.parametrize("from_logits", [True, False])
@pytest.mark.parametrize(
    "task", [{"num_classes": 7}, {"num_classes": 7, "mode": "classwise"}, {"task": "binary"}]
)
def test_chunks_leave_every_stored_bit_as_it_was(split_from, task, from_logits, class_dim, dtype):
    logits, target = tokens(task.get("num_classes", 2), class_dim, dtype)
    preds = logits if from_logits else logits.softmax(class_dim)
    make = partial(RankECE, **TOKENS | task, from_logits=from_logits, class_dim=class_dim)

    def keys():
        metric = make()
        metric.update(preds, target)
        return metric._packed_samples().as_tensor()[0]

    whole, before = keys(), preds.clone()
    for values in 1, 30, 50, 150:
        split_from(values)
        assert torch.equal(keys(), whole)
    assert torch.equal(preds, before)


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("values", [1, 20, 75, 10**6])
@pytest.mark.parametrize("task", ["binary", "multiclass", "multilabel"])
def test_the_chunks_of_a_batch_add_up_to_it(split_from, task, values, large):
    logits, target = tokens(7, dtype=torch.float16)
    columns = {"multiclass": {"num_classes": 7}, "multilabel": {"num_labels": 7}}.get(task, {})
    if task != "multiclass":
        logits = logits[..., 0] if task == "binary" else logits
        target = (logits > 1).long()
    options = Options(**TOKENS | {"task": task}, **columns, class_dim=-1)
    arguments = options, logits, target, torch.arange(3), torch.rand(3, 11)
    whole = arrange_with_units(*arguments)
    if large:
        split_from(10)
    chunks = list(arrange_with_units(*arguments).chunks(values))
    assert all(x.preds.numel() <= max(values, options.columns) for x in chunks)
    assert all(x.shape == (len(x.target),) for x in chunks)
    assert_same(torch.cat([x.preds for x in chunks]), logits[:, :-1].flatten(0, 1).float())
    for name in "target", "weight", "cluster":
        assert_same(torch.cat([getattr(x, name) for x in chunks]), getattr(whole, name))
    assert not list(arrange_with_units(options, logits[:0], target[:0]).chunks(values))


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize(
    ("value", "from_logits", "message"),
    [(torch.nan, True, "NaN"), (-1, False, "outside"), (0.9, False, "sums to")],
)
def test_a_large_batch_is_checked_like_any(split_from, value, from_logits, message, validate):
    split_from(20)
    preds, target = torch.full((3, 5, 4), 0.25, dtype=torch.bfloat16), torch.ones(3, 5).long()
    preds = preds.log() if from_logits else preds
    preds[2, 3, 1] = value
    options = {"from_logits": from_logits, "class_dim": -1, "validate_args": validate}
    with pytest.raises(ValueError, match=message):
        RankECE(**TOKENS, num_classes=4, **options)(preds, target)
    target[2, 4] = -100
    assert RankECE(**TOKENS, num_classes=4, **options)(preds, target).isfinite()
