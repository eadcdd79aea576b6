"""Large multilabel, one-hot and classwise batches are read in chunks, with the same result."""

import math
from functools import partial

import pytest
import torch
from torch.nn.functional import one_hot

from benchmarks.performance.counter import Counter
from benchmarks.performance.pretend_device import CPU, accelerator
from tests.support import assert_same
from torch_rankece import BinnedECE, GroupReport, RankECE, RobustReport, TemperatureFit, _budgets
from torch_rankece._state import samples as queue

LABELS = {"task": "multilabel", "num_labels": 3, "from_logits": True, "ignore_index": 255}
CLASSES = {"task": "multiclass", "num_classes": 3, "from_logits": True, "ignore_index": 255}
ROWS = torch.arange(48)
# The metric, and the further arguments of its update.
METRICS = {
    "exact": (RankECE, {}),
    "grid": (partial(RankECE, resolution=64), {}),
    "bins": (BinnedECE, {}),
    "robust": (RobustReport, {}),
    "clusters": (RobustReport, {"cluster": ROWS // 2, "sample_weight": (ROWS % 7).float()}),
    "temperature": (TemperatureFit, {"sample_weight": (ROWS % 7).float()}),
    "groups": (partial(GroupReport, group_names=[0, 1]), {"groups": ROWS % 2}),
    "robust groups": (partial(GroupReport, group_names=[0, 1], robust=True), {"groups": ROWS % 2}),
}


def batch(kind):
    logits = 2 * torch.randn(48, 3, 4, 5)
    if kind == "multilabel":
        y = torch.bernoulli((logits / 2).sigmoid()).byte()
        y[3], y[5, 1], y[:, :, 0, 0] = 255, 255, 255
        return logits.bfloat16(), y, LABELS
    y = (logits + 2 * torch.randn_like(logits)).argmax(1)
    if kind == "one-hot":
        y = one_hot(y, 3).movedim(3, 1).byte()
    y[3] = 255
    return logits, y, CLASSES | ({"mode": "classwise"} if kind == "classwise" else {})


def in_chunks(monkeypatch, values):
    monkeypatch.setattr(_budgets, "_LARGE_ON_CPU", values)
    monkeypatch.setattr(_budgets, "_SCRATCH", values * _budgets._BYTES_A_LOGIT)
    monkeypatch.setattr(queue, "QUEUED_VALUES", values)


@pytest.mark.filterwarnings("ignore:Each row of the batch")
@pytest.mark.parametrize("values", [40, 500], ids=["within a row", "several rows"])
@pytest.mark.parametrize("kind", ["multilabel", "one-hot", "classwise"])
@pytest.mark.parametrize("name", METRICS)
def test_chunks_give_what_the_whole_batch_does(monkeypatch, name, kind, values):
    (make, more), (logits, y, options) = METRICS[name], batch(kind)
    expected = make(**options)(logits, y, **more)
    in_chunks(monkeypatch, values)
    assert_same(make(**options)(logits, y, **more), expected, 1e-6)


def test_a_weight_for_each_label_and_the_classes_last(monkeypatch):
    logits, y, options = batch("multilabel")
    data = [x.movedim(1, -1) for x in (logits, y, torch.rand(y.shape).round())]
    expected = RobustReport(**options, class_dim=-1)(*data[:2], sample_weight=data[2])
    in_chunks(monkeypatch, 40)
    assert_same(RobustReport(**options, class_dim=-1)(*data[:2], sample_weight=data[2]), expected)


@pytest.mark.parametrize("validate", [True, False])
def test_a_fault_in_the_last_chunk_is_found_and_a_refusal_loses_nothing(monkeypatch, validate):
    logits, y, options = batch("multilabel")
    in_chunks(monkeypatch, 40)
    for faulty, value, cause in (logits, math.nan, "NaN"), (y, 2, "label 2"):
        metric, kept = (
            RobustReport(**options, validate_args=validate),
            faulty[-1, -1, -1, -1].clone(),
        )
        expected = metric(logits, y)
        faulty[-1, -1, -1, -1] = value
        with pytest.raises(ValueError, match=cause):
            metric.update(logits, y)
            metric.compute()
        faulty[-1, -1, -1, -1] = kept
        if validate:
            assert_same(metric.compute(), expected)


@pytest.mark.parametrize("kind", ["multilabel", "one-hot", "classwise"])
def test_an_accelerator_waits_once(monkeypatch, kind):
    *data, options = batch(kind)
    in_chunks(monkeypatch, 2000)
    with accelerator(CPU) as device:
        metric, data = BinnedECE(**options, n_bins=2), [x.to(device) for x in data]
        with Counter() as counter:
            metric.update(*data)
    assert counter.waits == 1


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize("kind", ["one-hot", "classwise"])
def test_a_fault_in_a_middle_chunk_of_a_distribution_is_found(monkeypatch, kind, validate):
    in_chunks(monkeypatch, 40)
    label = {"one-hot": (1, "one-hot"), "classwise": (3, "label 3")}[kind]
    for which, (value, cause) in (0, (-math.inf, "-inf")), (0, (math.nan, "NaN")), (1, label):
        *data, options = batch(kind)
        data[which][20, ..., 2, 2] = value
        with pytest.raises(ValueError, match=cause):
            RankECE(**options, validate_args=validate)(*data)


@pytest.mark.parametrize(
    "row",
    [
        [0, 0, 0],
        [1, 1, 0],
        [1, 1, -1],
        [0, 2, 0],
        [1, 1e-9, 0],
        [0.5, 0.5, 0],
        [1, math.nan, 0],
        [255, 255, 1],
    ],
)
def test_only_a_single_one_among_zeros_is_one_hot(row):
    with pytest.raises(ValueError, match="one-hot"):
        RankECE(**CLASSES).update(torch.randn(2, 3), torch.tensor([[0, 1, 0], row]))


@pytest.mark.parametrize("kind", ["one-hot", "classwise"])
def test_an_accelerator_stores_no_ignored_entry(monkeypatch, kind):
    *data, options = batch(kind)
    in_chunks(monkeypatch, 2000)
    with accelerator(CPU) as device:
        metric = RankECE(**options)
        metric.update(*(x.to(device) for x in data))
        assert metric._packed_samples().as_tensor()[0].shape[1] == 47 * 20


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "classes"), [("multilabel", 20), ("one-hot", 20), ("one-hot", 2), ("classwise", 3)]
)
def test_an_update_with_ids_and_weights_fits_the_scratch_memory(kind, classes):
    with torch.device("meta"):
        logits = torch.empty(480 // classes, classes, 256, 256)
        y, ids = torch.empty_like(logits, dtype=torch.uint8), torch.arange(len(logits))
    options = CLASSES | {"num_classes": classes}
    if kind == "multilabel":
        options = LABELS | {"num_labels": classes}
    elif kind == "classwise":
        options, y = options | {"mode": "classwise"}, y[:, 0]
    metric = RobustReport(**options, validate_args=False)
    metric.update(logits[:1, :, :1], y[:1, ..., :1, :])  # makes the state
    with Counter() as counter:
        metric.update(logits, y, cluster=ids, sample_weight=ids + 1.0)
    assert 0 < counter.peak < 2**28
