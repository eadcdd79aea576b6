"""Each remedy that an error or the manual names is followed, and gives the right number."""

import math
import re

import numpy as np
import pandas as pd
import pytest
import torch
from torch.nn.functional import one_hot, pad

from tests.support import assert_same, binary, feed, multiclass
from torch_rankece import BinnedECE, RankECE, RobustReport
from torch_rankece._state import tally
from torch_rankece.functional import (
    binned_ece,
    binned_ece_interval,
    calibration_report,
    rank_ece,
    robust_report,
    skce,
)

P = torch.tensor([[0.7, 0.2, 0.1], [0.1, 0.8, 0.1]], dtype=torch.float64)
Z = torch.tensor([0.3, 0.8], dtype=torch.float64)
Y = torch.tensor([0, 1])  # against it, P and Z both have an ECE of 0.25
HOT = one_hot(Y, 3)
SMOOTHED = 0.9 * HOT + 0.1 / 3
THREE = {"task": "multiclass", "num_classes": 3}
LOGITS, LAST, SKIP = {"from_logits": True}, {"class_dim": -1}, {"ignore_index": -100}
LABELS = {"task": "multilabel", "num_classes": None, "num_labels": 3}
TWO = torch.stack([1 - Z, Z], 1)
Z3, P3 = torch.tensor([0.3, 0.8, 0.5], dtype=torch.float64), P[[0, 1, 1]]
RAGGED = [[0.7, 0.3, math.nan], [0.1, 0.8, 0.1]]
NO_TIES = "target.masked_fill(target % 1 != 0, -100)"
HIDDEN = np.zeros((2, 7, 8))


def ece(preds, target, **options):
    return float(binned_ece(preds, target, norm="l1", **options))


def case(preds, target, options, new_preds=None, new_target=None, *, says="", right=0.25, **more):
    """The message must hold the two expressions, which replace the inputs, and what it `says`."""
    return preds, target, options, new_preds, new_target, says, more, right


def by_the_manual(cause, preds, target, options, mended=None, right=0.25, **more):
    """The message must name the cause, and the remedy of docs/reference/inputs.md must work."""
    return preds, target, options, cause, mended or (preds, target), more, right


def unfinite(mark):
    return f"torch.as_tensor(target).nan_to_num({mark}, {mark}, {mark})"


VALUES = [
    case(Z.logit(), Y, {}, says="from_logits=True", **LOGITS),
    case(Z.log(), Y, {}, "preds.exp()"),
    case(P.log(), Y, THREE, "preds.exp()"),
    case(100 * Z, Y, {}, "preds / 100"),
    case(100 * P, Y, THREE, "preds / 100"),
    case(torch.tensor([0.5, 1.008]).bfloat16(), Y, {}, "preds.clip(0, 1)"),
    case(np.array([-0.001, 0.5]), Y, {}, "preds.clip(0, 1)"),
    case(TWO[:1].repeat(2, 1).log() + 1.25, Y, {}, says="from_logits=True", **LOGITS, right=0.2),
    case(P / 2, Y, THREE, "preds / preds.sum(1, keepdims=True)"),
    case(P.numpy()[None] / 2, Y[None], THREE | LAST, "preds / preds.sum(-1, keepdims=True)"),
    case(P / 2, HOT, THREE, says="task='multilabel', num_labels=3", **LABELS, right=0.25),
    case(RAGGED, Y, THREE, "torch.as_tensor(preds).nan_to_num(0)"),
    case(np.log(RAGGED), Y, THREE | LOGITS, "torch.as_tensor(preds).nan_to_num(-torch.inf)"),
    case(Z, 2 * Y - 1, {}, None, "target == 1"),
    case(Z, Y + 1, {}, None, "target == 2"),
    case(Z, 255 * Y, {}, None, "target == 255"),
    case(P.flip(1), 3 - Y, THREE, None, "target - 1"),
    case(Z3, [0, 1, -1], {}, says="ignore_index=-1", ignore_index=-1),
    case(P3, [0, 1, 255], THREE, says="ignore_index=255", ignore_index=255),
    case(P, SMOOTHED, THREE, None, "target.argmax(1)"),
    *[
        case(x, torch.tensor([0, 1, 0.5]), task, None, NO_TIES, says="ignore_index=-100", **SKIP)
        for x, task in ((Z3, {}), (P3, THREE))
    ],
    case(
        P, HOT * Y[:, None], THREE, says="task='multilabel', num_labels=3", **LABELS, right=7 / 30
    ),
    *[
        case(Z3, labels, {}, None, unfinite(-100), says="ignore_index=-100", **SKIP)
        for labels in ([0, 1, math.nan], np.array([0, 1, math.nan]), [0, 1, -math.inf])
    ],
    # With ignore_index, what was left out must stay so.
    case(Z3[[0, 1, 2, 2]], [0, 1, 9, math.nan], {"ignore_index": 9}, None, unfinite(9)),
    *[
        case(
            preds,
            torch.tensor(labels),
            options | {"ignore_index": labels[2]},
            None,
            f"({new}).long().masked_fill(target == {labels[2]}, -100)",
            says="and ignore_index=-100",
            **SKIP,
        )
        for preds, labels, options, new in (
            (Z3, [-1, 1, 0], {}, "target == 1"),
            (Z3, [1, 2, 0], {}, "target == 2"),
            (Z3, [0, 255, 128], {}, "target == 255"),
            (P3.flip(1), [3, 2, 0], THREE, "target - 1"),
        )
    ],
    case(
        P[[0, 1, 1, 1]],
        torch.tensor([0, 1, 255, -100]),
        THREE | SKIP,
        None,
        "target.long().masked_fill(target == 255, -100)",
    ),
    case(
        P3,
        torch.cat([SMOOTHED, torch.full((1, 3), -100)]),
        THREE | SKIP,
        None,
        "target.argmax(1).masked_fill((target == -100).all(1), -100)",
    ),
]
FORMS = [
    *[case(x([30, 80]), Y, {}, "preds / 100") for x in (torch.tensor, np.array, pd.Series)],
    case(P[None], Y[None], THREE, says="class_dim=-1", **LAST),
    case(TWO[[0, 1, 0, 1]][None], Y[[0, 1, 0, 1]][None], {}, says="class_dim=-1", **LAST),
    case(P.T[None], Y[None], THREE | LAST, says="class_dim=1", class_dim=1),
    case(P.to_sparse(), Y, THREE, "preds.to_dense()"),
]
VOCABULARY, ONE_ARRAY = pad(P.log(), (0, 5), value=-30)[None], "must be one tensor"
IN_THE_MANUAL = [
    by_the_manual("task='binary' they must be equal", P, Y, {}, **THREE),
    by_the_manual("num_classes=2 preds must be (N, 2,", P, Y, THREE | {"num_classes": 2}, **THREE),
    by_the_manual("(N, 3, ...)", P.T[..., None], Y[:, None], THREE, (P.T[None], Y[None])),
    by_the_manual("(N, 3, ...)", torch.stack([P, P.flip(1)], 1), Y, THREE, (P, Y)),
    by_the_manual("num_labels=4", P, HOT, LABELS | {"num_labels": 4}, right=1 / 6, num_labels=3),
    by_the_manual("(N, ..., 3)", VOCABULARY, Y[None], THREE | LOGITS | LAST, num_classes=8),
    by_the_manual("(N, 3, ...)", VOCABULARY, Y[None], THREE | LOGITS, num_classes=8, **LAST),
    by_the_manual(ONE_ARRAY, (P.numpy(), HIDDEN), Y, THREE, (P, Y)),
    by_the_manual(ONE_ARRAY, (P.numpy(), (HIDDEN, HIDDEN)), Y, THREE, (P, Y)),
    by_the_manual(ONE_ARRAY, (P, torch.zeros(2, 8)), Y, THREE, (P, Y)),
    by_the_manual(ONE_ARRAY, [torch.tensor(0.4), P], Y, THREE, (P, Y)),
    by_the_manual("got a dict", {"loss": 0.4, "logits": P.log()}, Y, THREE | LOGITS, (P.log(), Y)),
    by_the_manual("target must be one", Z, {"labels": Y}, {}, (Z, Y)),
]


@pytest.mark.parametrize(
    ("preds", "target", "options", "cause", "mended", "more", "right"), IN_THE_MANUAL
)
def test_following_the_manual(preds, target, options, cause, mended, more, right):
    metric = BinnedECE(**options)
    with refused(re.escape(cause)):
        metric.update(preds, target)
    assert metric.update_count == 0
    assert ece(*mended, **options | more) == pytest.approx(right, abs=1e-7)


@pytest.mark.parametrize(
    ("preds", "target", "options", "new_preds", "new_target", "says", "more", "right"),
    VALUES + FORMS,
)
def test_following_the_advice(preds, target, options, new_preds, new_target, says, more, right):
    metric = BinnedECE(**options)
    with pytest.raises(ValueError) as caught:
        metric.update(preds, target)
    assert metric.update_count == 0
    assert all(part in str(caught.value) for part in (new_preds or "", new_target or "", says))
    mended = eval(f"{new_preds or 'preds'}, {new_target or 'target'}")
    assert ece(*mended, **options | more) == pytest.approx(right, abs=1e-7)


def refused(message):
    return pytest.raises(ValueError, match=message)


def test_advice_that_needs_more_than_an_expression():
    with refused("masked array.*Set target to -100.*ignore_index=-100"):
        ece(Z3, labels := np.ma.masked_invalid([0, 1, math.nan]))
    assert ece(Z3, labels.filled(-100), **SKIP) == pytest.approx(0.25)

    with refused("set their labels to ignore_index"):
        ece(preds := [0.3, 0.8, math.nan], [0, 1, 1])
    assert ece(preds, [0, 1, -100], **SKIP) == pytest.approx(0.25)

    with refused("fill its whole row with ignore_index"):
        ece(P3, [*HOT.tolist(), [0, 0, 0]], **THREE)
    assert ece(P3, [*HOT.tolist(), [-100] * 3], **THREE, **SKIP) == pytest.approx(0.25)

    with refused("with == 1 instead if preds are for label 1"):
        ece(Z, labels := 2 - Y)
    assert ece(Z, labels == 1) == pytest.approx(0.25)

    with refused("softmax ran over dimension 1"):
        ece(P.log().softmax(0), Y, **THREE)
    assert ece(P.log().softmax(1), Y, **THREE) == pytest.approx(0.25)

    with refused("rows of equal length"):
        ece([[0.7, 0.3], [0.1, 0.8, 0.1]], Y, **THREE)
    padded = torch.tensor([[0.7, 0.3, 0], [0.1, 0.8, 0.1]])
    assert ece(padded, Y, **THREE) == pytest.approx(0.25)
    assert ece(padded.log(), Y, **THREE, **LOGITS) == pytest.approx(0.25)


def test_lists_of_batches_and_of_samples():
    batches = [P[:1], P[[1, 0, 1]]]
    with refused(ONE_ARRAY):
        ece(batches, Y.repeat(2), **THREE)
    assert ece(torch.cat(batches), Y.repeat(2), **THREE) == pytest.approx(0.25)
    rows = list(P.clone().requires_grad_())
    with refused(ONE_ARRAY):
        ece(rows, Y, **THREE)
    assert ece(torch.stack(rows), Y, **THREE) == pytest.approx(0.25)


@pytest.mark.parametrize("options", [{}, THREE])
def test_images_of_different_sizes(options):
    images = [torch.randn(3, 4, 5 + i).softmax(0) for i in range(30)]
    images = images if options else [x[0] for x in images]
    labels = [torch.randint(3 if options else 2, x.shape[-2:]) for x in images]
    with refused(ONE_ARRAY):
        robust_report(images, labels, **options)
    metric = RobustReport(**options)
    for image, mask in zip(images, labels, strict=True):
        metric.update(image[None], mask[None])
    pixels = torch.cat([x.flatten(-2).movedim(-1, 0) for x in images])
    ids = torch.cat([torch.full((x.numel(),), i) for i, x in enumerate(labels)])
    whole = robust_report(pixels, torch.cat([x.flatten() for x in labels]), cluster=ids, **options)
    assert_same(*({k: x[k] for k in ("n", "ece", "bias")} for x in (metric.compute(), whole)))


@pytest.mark.parametrize("layout", [torch.strided, torch.jagged])
@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
def test_nested_tensors(layout):
    preds, target = (torch.nested.nested_tensor([x, x[:1], x[1:]], layout=layout) for x in (Z, Y))
    with refused(r"preds.to_padded_tensor\(0\) and target.to_padded_tensor\(-100\)"):
        ece(preds, target)
    padded = preds.to_padded_tensor(0), target.to_padded_tensor(-100)
    assert ece(*padded, **SKIP) == pytest.approx(0.25)


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize("task", ["multiclass", "binary"])
def test_mixed_batches_are_sent_to_unmixed_data(task, validate):
    """Either of a mixed image's own labels would make this calibrated model look wrong."""
    logits, y = multiclass(20_000, classes=3)
    preds, labels = (logits / 1.5).softmax(1), one_hot(y, 3).float()
    if task == "binary":
        preds, labels = preds[:, 0], labels[:, 0]
    options = (THREE if task == "multiclass" else {}) | {"validate_args": validate}
    with refused("mixup or CutMix, has no hard label: measure on unmixed data") as caught:
        ece(*(0.7 * x + 0.3 * x.roll(1, 0) for x in (preds, labels)), **options)
    assert "from before it" not in str(caught.value)
    assert ece(preds, labels, **options) < 0.015


@pytest.mark.parametrize("validate", [True, False])
def test_the_rounding_of_a_sum_is_allowed(validate):
    assert ece([0.2, 0.7, 1.00001], [0, 1, 1], validate_args=validate) == pytest.approx(0.5 / 3)
    assert ece([1 - 1.00001, 0.5], Y, validate_args=validate) == 0.25


def test_sequences_stay_apart_for_next_token():
    preds, target = P[[0, 1, 1]], torch.tensor([2, 0, 1])
    with refused("Keep the sequences apart"):
        ece(preds, target, **THREE, next_token=True)
    assert ece(preds[None], target[None], **THREE, **LAST, next_token=True) == pytest.approx(0.25)


def test_weights():
    z, y = binary(300)
    weights = torch.ones(300).index_fill(0, torch.arange(50), -1)
    with refused("To leave an entry out, give it the weight 0"):
        robust_report(z, y, sample_weight=weights)
    assert_same(
        robust_report(z, y, sample_weight=weights.clamp(min=0)), robust_report(z[50:], y[50:])
    )
    with refused("sample_weight is taken by robust_report"):
        calibration_report(z, y, sample_weight=weights)


@pytest.mark.parametrize(
    ("given", "says", "mended", "data", "right"),
    [
        ({"num_classes": 3}, "Pass task='multiclass'", THREE, (P, Y), 0.25),
        ({"num_classes": 1}, "leave num_classes out", {}, (Z, Y), 0.25),
        ({"num_labels": 3}, "Pass task='multilabel'", LABELS, (P, HOT), 1 / 6),
        (
            {"task": "multilabel", "num_classes": 3},
            "num_labels=3 in place",
            LABELS,
            (P, HOT),
            1 / 6,
        ),
        (LABELS | {"mode": "classwise"}, "leave mode out", LABELS, (P, HOT), 1 / 6),
        ({"mode": "classwise"}, "task='multiclass'", THREE | {"mode": "classwise"}, (P, Y), 1 / 6),
        ({"from_logit": True}, "Did you mean 'from_logits'", LOGITS, (Z.logit(), Y), 0.25),
        (
            {"n_bins": [0, 1], "strategy": "quantile"},
            "strategy out",
            {"n_bins": [0, 1]},
            (Z, Y),
            0.05,
        ),
        (
            {"n_bins": [0, 0.5, 1], "strategy": "quantile"},
            "as a number of bins",
            {"n_bins": 2, "strategy": "quantile"},
            (Z, Y),
            0.25,
        ),
    ],
)
def test_contradicting_options(given, says, mended, data, right):
    with refused(says):
        ece(*data, **given)
    assert ece(*data, **mended) == pytest.approx(right)


def test_the_norm_of_a_debiased_estimate_and_of_an_interval():
    with refused("Use norm='squared'"):
        binned_ece(Z, Y, n_bins=1, debias=True, norm="l1")
    assert binned_ece(Z, Y, n_bins=1, debias=True, norm="squared") == pytest.approx(-0.03)
    with refused("Use those defaults"):
        feed(BinnedECE(norm="l1"), Z, Y).confidence_interval()
    with refused("such as 0.95"):
        binned_ece_interval(Z, Y, confidence_level=95)
    low, high = feed(BinnedECE(), Z, Y).confidence_interval(0.95)
    assert (low + high) / 2 == pytest.approx(0.065)


@pytest.mark.parametrize("name", ["n_bins", "resolution"])
def test_the_number_of_cells_that_is_advised_is_taken(monkeypatch, name):
    monkeypatch.setattr("torch_rankece._state.store.MAX_TOTAL_CELLS", 100)
    kind, options = BinnedECE if name == "n_bins" else RankECE, THREE | {"mode": "classwise"}
    with refused(f"Use {name}=33 or less"):
        kind(**options, **{name: 34})
    found = feed(kind(**options, **{name: 33}), P, Y).compute()
    assert found == pytest.approx(float(feed(kind(**options), P, Y).compute()), abs=1e-6)


@pytest.mark.parametrize(
    ("function", "options"), [(rank_ece, {"ties": "random"}), (skce, {"estimator": "linear"})]
)
def test_the_default_takes_what_is_too_much_to_shuffle(monkeypatch, function, options):
    data = binary(50, levels=5)
    expected = function(*data)
    monkeypatch.setattr(tally, "MAX_EXPANDED", 49)
    with refused("Use the default instead"):
        function(*data, **options)
    assert function(*data) == expected


@pytest.mark.parametrize("options", [{}, THREE])
def test_the_shares_of_votes_become_a_row_for_each_vote(options):
    truth = torch.randn(400, 3).softmax(1) if options else torch.rand(400)
    law = torch.distributions.Categorical if options else torch.distributions.Bernoulli
    votes = law(truth).sample((5,)).T
    shares = (one_hot(votes) if options else votes).float().mean(1)
    with refused("repeat the row for each vote, and pass the row's id as cluster"):
        robust_report(truth, shares, **options)
    row = torch.arange(400).repeat_interleave(5)
    found = robust_report(truth[row], votes.flatten(), cluster=row, **options)
    top = truth.max(1) if options else None
    gap = top.values - shares.gather(1, top.indices[:, None])[:, 0] if options else truth - shares
    assert found["bias"] == pytest.approx(float(gap.mean()), abs=1e-6) and found["pvalue"] > 0.01


@pytest.mark.slow
def test_rows_that_are_close_in_time_go_into_one_cluster():
    """Daily forecasts of a 20-day outcome are calibrated, and share most of their noise."""
    day, alarms = torch.arange(4000), []
    for _ in range(20):
        signal, noise = (torch.randn(4019).unfold(0, 20, 1).sum(1) / 20**0.5 for _ in range(2))
        z, y = torch.special.ndtr(signal), signal + noise > 0
        alarms.append([robust_report(z, y, cluster=x)["pvalue"] < 0.05 for x in (day, day // 100)])
    by_day, by_stretch = torch.tensor(alarms).sum(0)
    assert by_day >= 12 and by_stretch <= 3
