"""The robust report's state, its clusters and its weights."""

import inspect
import io
import math
import re
import warnings

import numpy as np
import pytest
import torch
from torchmetrics import MetricCollection

from tests.support import arguments_of, assert_same, binary, feed, multiclass, without_adjusted
from torch_rankece import (
    SKCE,
    BinnedECE,
    CalibrationReport,
    CalibrationTest,
    MultiscaleECE,
    RankECE,
    RobustReport,
    functional,
)
from torch_rankece.functional import robust_report

Z, Y = binary(1500, levels=400)
IDS = torch.tensor([-(2**63), 2**63 - 1, *range(0, 98 << 40, 1 << 40)]).repeat(15)
W = torch.rand(1500, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
EXPECTED = robust_report(Z, Y, cluster=IDS, sample_weight=W)


def filled(rows, **options):
    metric = RobustReport(**options)
    for part in rows.split(200):
        metric.update(Z[part], Y[part], IDS[part], sample_weight=W[part])
    return metric


def test_a_cluster_may_span_batches_in_any_order():
    assert_same(filled(torch.randperm(1500)).compute(), EXPECTED)
    assert list(EXPECTED)[3:] == ["ece", "bias", "brier", "pvalue", "log10_pvalue", "n", "rms_ece"]


def test_forward_merging_and_storing():
    first, second = torch.arange(1500).split(750)
    metric, other, stream = filled(first), RobustReport(), io.BytesIO()
    own = other(Z[second], Y[second], cluster=IDS[second], sample_weight=W[second])
    assert_same(own, filled(second).compute())
    other.persistent(True)
    torch.save(other.state_dict(), stream)
    loaded = RobustReport()
    loaded.load_state_dict(torch.load(io.BytesIO(stream.getvalue()), weights_only=True))
    metric.merge_state(loaded)
    assert_same(metric.half().compute(), EXPECTED)
    assert_same(loaded.compute(), own)


def test_rows_without_ids_are_dealt_alike_however_they_arrive():
    expected, stepwise = robust_report(Z, Y), RobustReport()
    merged = feed(RobustReport(), Z[:700], Y[:700])
    merged.merge_state(feed(RobustReport(), Z[700:], Y[700:]))
    for batch in zip(Z.split(500), Y.split(500), strict=True):
        stepwise(*batch)
    assert_same([merged.compute(), stepwise.compute()], [expected] * 2)
    order = torch.randperm(1000)  # up to 1,024 rows, each has a bucket of its own
    assert_same(robust_report(Z[order], Y[order]), robust_report(Z[:1000], Y[:1000]))


def test_the_stored_format_by_hand():
    metric = RobustReport(n_bins=2)
    metric.persistent(True)
    metric.update([0.0, 1.0], [1, 1], sample_weight=[2, 3])
    metric.update([0.0], [0], cluster=[0])
    expected = torch.zeros(2, 1, 1027, 250, dtype=torch.float64)
    hashed = 0xE220A8397B1DCDAF % 1024  # SplitMix64's published first output for the seed 0
    expected[0, 0, [0, 1, hashed], [0, 249, 0]] = torch.tensor([2.0, 3, 1]).double()
    expected[1, 0, 0, 0], expected[0, 0, 1024, 249], expected[1, 0, 1024, 0] = 2, 3, 2
    expected[0, 0, 1025, 0], expected[0, 0, 1025, 249], expected[1, 0, 1025, 0] = 2, 1, 2
    expected[0, 0, 1026, 0], expected[0, 0, 1026, 1] = 2, 1
    state = metric.state_dict()
    assert bytes(state["layout"].tolist()) == b"binary 1 folds=1024x250,bins=2"
    assert state["version"] == 1 and torch.equal(state["data"], expected)


def test_the_state_is_constant_and_at_most_four_mebibytes():
    metric = RobustReport()
    for n in 10, 100_000:
        metric.update(*binary(n))
        held = [x for name in metric._defaults for x in getattr(metric, name)]
        assert sum(x.untyped_storage().nbytes() for x in held) == 4_108_000 <= 4 * 2**20


@pytest.mark.parametrize("weight", [1e-300, 1e-9, 7, 1e300])
def test_equal_weights_change_nothing(weight):
    assert_same(robust_report(Z, Y, sample_weight=[weight] * 1500), robust_report(Z, Y))


def test_a_weight_of_zero_drops_its_entry_whatever_it_holds():
    kept = W > 0.2
    found = robust_report(Z.where(kept, torch.nan), Y.where(kept, 9), sample_weight=kept)
    assert_same(found, robust_report(Z[kept], Y[kept]))


def test_weights_and_ids_for_rows_and_for_entries():
    logits, y = multiclass(1200)
    logits, y, w, ids = (
        logits.view(100, 12, 4),
        y.view(100, 12),
        W[:1200].view(100, 12),
        IDS[:100] % 97,
    )
    options = {"task": "multiclass", "num_classes": 4, "from_logits": True}

    def flat(weight, shift=0):
        each = [y, weight.expand(100, 12), ids[:, None].expand(100, 12)]
        target, weight, cluster = (x[:, shift:].flatten() for x in each)
        preds = logits[:, : 12 - shift].flatten(0, 1)
        return robust_report(preds, target, cluster=cluster, sample_weight=weight, **options)

    for given, weight in (w, w), (w[:, None], w), (w[:, 0], w[:, :1]), (w[:, :1], w[:, :1]):
        found = robust_report(logits.movedim(-1, 1), y, cluster=ids, sample_weight=given, **options)
        assert_same(found, flat(weight))
    more = {"class_dim": -1, "next_token": True, "cluster": ids[:, None].expand(100, 12)}
    assert_same(robust_report(logits, y, sample_weight=w, **more, **options), flat(w, shift=1))


def test_each_label_is_a_binary_problem():
    z, y, w = (x.view(100, 3, 5).clone() for x in (Z, Y, W))
    y[:30, 1] = -1
    options = {"task": "multilabel", "num_labels": 3, "ignore_index": -1}
    each = robust_report(z, y, sample_weight=w, average=None, **options)
    alone = robust_report(z[30:, 1], y[30:, 1], sample_weight=w[30:, 1])
    assert_same({key: value[1] for key, value in without_adjusted(each).items()}, alone)
    macro = robust_report(z, y, sample_weight=w, **options)
    assert_same([macro["ece"], macro["pvalue"]], [each["ece"].mean(), 3 * each["pvalue"].min()])


@pytest.mark.parametrize("call", ["update", "forward"])
@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"sample_weight": [1, -2]}, "holds -2.*not negative"),
        ({"sample_weight": [1, math.nan]}, "holds nan"),
        ({"sample_weight": [1, math.inf]}, "holds inf"),
        ({"sample_weight": [1, 2, 3]}, r"sample_weight \(3,\).*\(2,\)"),
        ({"cluster": [1.0, 2.5]}, "integer ids"),
        ({"cluster": ["ann", None]}, "missing id"),
        ({"cluster": [2**70, 1]}, "integer ids"),
        ({"cluster": np.array([[1, 2]])}, r"cluster \(1, 2\)"),
        ({"weights": [1, 1]}, "no option 'weights'"),
    ],
)
def test_bad_input_loses_nothing(more, message, call):
    metric = filled(torch.arange(1500), compute_with_cache=False)
    with pytest.raises(ValueError, match=message):
        getattr(metric, call)([0.2, 0.7], [0, 1], **more)
    assert_same(metric.compute(), EXPECTED)


def test_unvalidated_weights_raise_at_compute():
    metric = filled(torch.arange(1500), validate_args=False)
    assert_same(metric.compute(), EXPECTED)
    metric.update([0.2, 0.7], [0, 1], sample_weight=[-1, math.nan])
    with pytest.raises(ValueError, match="2 negative or non-finite"):
        metric.compute()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resolution": 64}, "Leave resolution out"),
        ({"n_bins": "sqrt"}, "at most 250"),
        ({"n_bins": 251}, "at most 250"),
        ({"task": "multilabel", "num_labels": 769}, "at most 768"),
    ],
)
def test_limits(options, message):
    with pytest.raises(ValueError, match=message):
        RobustReport(**options)


def pointers(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work()
    return sum("robust=True" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("kind", "method", "expected"),
    [
        (CalibrationReport, "compute", 1),
        (CalibrationTest, "result", 1),
        (RankECE, "confidence_interval", 1),
        (RankECE, "excess_risk_bound", 1),
        (BinnedECE, "confidence_interval", 1),
        (MultiscaleECE, "confidence_interval", 1),
        (SKCE, "result", 1),
        (RankECE, "compute", 0),
        (RobustReport, "compute", 0),
    ],
)
def test_other_tests_and_intervals_warn_once_of_many_entries(kind, method, expected):
    def work(shape):
        metric = kind()
        for _ in range(2):
            getattr(feed(metric, Z.view(shape), Y.view(shape), 500), method)()

    assert pointers(lambda: work((-1, 50))) == expected and pointers(lambda: work((-1, 1))) == 0


@pytest.mark.parametrize(
    "name", [x for x in functional.__all__ if x.islower() and "robust" not in x]
)
def test_the_functions_point_to_it(name):
    function, data = getattr(functional, name), arguments_of(name, Z.view(-1, 50), Y.view(-1, 50))
    inference = re.search("interval|bound|test|report|compare|summary|table", name) is not None
    # No robust report gives a threshold, so that warning has a remedy of its own.
    assert pointers(lambda: function(*data)) == (inference and name != "selective_report")
    for keyword in {"cluster", "sample_weight"} - set(inspect.signature(function).parameters):
        with pytest.raises(TypeError, match=f"{keyword}.*RobustReport"):
            function(*data, **{keyword: IDS})


def test_the_other_classes_point_to_it_but_not_in_a_collection():
    metric = CalibrationReport()
    for call in metric, metric.update:
        for args, kwargs in ([W], {}), ([], {"sample_weight": W}), ([], {"cluster": IDS}):
            with pytest.raises(TypeError, match="RobustReport"):
                call(Z, Y, *args, **kwargs)
    collection = MetricCollection([RankECE(), RobustReport()])
    collection.update(Z, Y, cluster=IDS, sample_weight=W)
    assert_same(collection.compute(), EXPECTED | {"RankECE": functional.rank_ece(Z, Y)})
