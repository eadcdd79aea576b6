"""The forms in which people's loops hand over predictions and labels."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.nn.functional import cross_entropy, one_hot
from torchmetrics import MetricCollection

import torch_rankece
from tests.support import arguments_of, assert_same, feed
from torch_rankece import BinnedECE, RankECE, functional, plot
from torch_rankece.functional import binned_ece, rank_ece

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
P = torch.tensor([[0.7, 0.2, 0.1], [0.1, 0.8, 0.1]], dtype=torch.float64)
Y = torch.tensor([0, 1])
Z = torch.tensor([0.3, 0.8], dtype=torch.float64)  # against Y its ECE is 0.25 too
THREE = {"task": "multiclass", "num_classes": 3}
LAST = {"class_dim": -1}
TWO = torch.stack([1 - Z, Z], 1)


def ece(preds, target, **options):
    return float(binned_ece(preds, target, norm="l1", **options))


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize(
    ("preds", "target", "options"),
    [
        (P, Y[:, None], THREE),
        (P[..., None, None], Y.view(2, 1, 1, 1), THREE),
        (P, one_hot(Y, 3), THREE),
        (P, one_hot(Y, 3).float(), THREE),
        (P.T[None], one_hot(Y, 3).T[None].bool(), THREE),
        (P[[0, 1, 1]], [[1, 0, 0], [0, 1, 0], [-1] * 3], THREE | {"ignore_index": -1}),
        (P[None].numpy(), Y[None].numpy(), THREE | LAST),
        (P[None], Y[None, :, None], THREE | LAST),
        (P[None], one_hot(Y, 3)[None], THREE | LAST),
        (P, Y, THREE | LAST),
        (TWO[None, :, None], Y[None, :, None], LAST),
        (Z[:, None, None], Y[:, None], LAST),
        (Z[None, :, None], Y[None, :, None], {"task": "multilabel", "num_labels": 1} | LAST),
        (Z.numpy().astype(object), Y.numpy().astype(object), {}),
        (pd.Series([0.3, 0.8], dtype=object), pd.Series([False, True], dtype=object), {}),
        (pd.Series(list(P.numpy())), pd.Series([0, 1], dtype="Int64"), THREE),
        (pd.DataFrame(P.numpy()), pd.DataFrame({"y": [0, 1]}), THREE),
        (Z, Y, {"average": "none", "num_classes": 2}),
        (np.ma.array(Z), Y, {}),
    ],
)
def test_ordinary_inputs(preds, target, options, validate):
    assert ece(preds, target, validate_args=validate, **options) == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("preds", "target", "options"),
    [
        (Z, Y, {}),
        (TWO, Y, {}),
        (Z[:, None], Y[:, None], {}),
        (P, Y, THREE),
        (P, one_hot(Y, 3), THREE),
        (P, one_hot(Y, 3), {"task": "multilabel", "num_labels": 3}),
    ],
)
def test_a_squeezed_batch_of_one(preds, target, options):
    labels = [target[1:], target[1:].squeeze()]
    for last in labels[: 1 if options == THREE and target.ndim == 2 else 2]:
        metric = BinnedECE(**options)
        metric.update(preds[:1], target[:1])
        metric.update(preds[1:].squeeze(), last)
        assert_same(metric.compute(), binned_ece(preds, target, **options))


def test_average_none_as_a_string():
    options = THREE | {"mode": "classwise"}
    assert_same(rank_ece(P, Y, average="none", **options), rank_ece(P, Y, average=None, **options))


def test_a_subclass_that_only_adds_metadata_stays_out_of_the_state():
    class Image(torch.Tensor):
        pass

    found = RankECE()(Z.as_subclass(Image), Y.as_subclass(Image))
    assert type(found) is torch.Tensor and found == rank_ece(Z, Y)


@pytest.mark.parametrize("task", ["multiclass", "multilabel", "binary"])
def test_a_length_that_equals_the_number_of_classes_is_never_guessed(task):
    size = 2 if task == "binary" else 9
    logits = torch.randn(40, size, size)
    y = (logits > 1).long() if task == "multilabel" else logits.argmax(-1)
    counts = {"multiclass": {"num_classes": 9}, "multilabel": {"num_labels": 9}, "binary": {}}
    options = {"task": task, "from_logits": True, **counts[task]}
    flat = rank_ece(logits.flatten(0, 1), y.flatten(0, 1), **options)
    assert_same(rank_ece(logits, y, class_dim=-1, **options), flat)
    with pytest.warns(UserWarning, match="class_dim=1 or class_dim=-1"):
        first = rank_ece(logits, y, **options)
    assert first == rank_ece(logits, y, class_dim=1, **options) != flat


def test_next_token_scores_what_a_causal_loss_does():
    logits, ids = torch.randn(6, 11, 5, dtype=torch.float64), torch.randint(5, (6, 11))
    ids[:, 8:] = -100
    options = {"task": "multiclass", "num_classes": 5, "from_logits": True, "ignore_index": -100}
    flat = logits[:, :-1].flatten(0, 1), ids[:, 1:].flatten()
    assert cross_entropy(*flat, reduction="none").count_nonzero() == 42
    for preds, more in (logits, LAST), (logits.movedim(-1, 1), {}):
        metric = feed(RankECE(next_token=True, **options, **more), preds, ids, 4)
        assert_same(metric.compute(), rank_ece(*flat, **options))
    with pytest.raises(ValueError, match="do not flatten"):
        rank_ece(*flat, next_token=True, **options)


def test_a_collection_keeps_the_new_options_apart():
    logits, y = torch.randn(30, 3, 3), torch.randint(3, (30, 3))
    settings = [{"class_dim": 1}, LAST, LAST | {"next_token": True}]
    options = THREE | {"from_logits": True}
    metrics = MetricCollection({str(i): RankECE(**options, **x) for i, x in enumerate(settings)})
    expected = {str(i): rank_ece(logits, y, **options, **x) for i, x in enumerate(settings)}
    assert_same(feed(metrics, logits, y, 7).compute(), expected)


@pytest.mark.parametrize("validate", [True, False])
def test_two_columns_with_one_hot_labels_keep_their_value_and_warn(validate):
    z, y = torch.tensor([[0.3, 0.7], [0.7, 0.3]]), torch.tensor([[0, 1], [0, 1]])
    with pytest.warns(UserWarning, match=r"two classes with one-hot.*argmax\(1\)"):
        assert ece(z, y, validate_args=validate) == pytest.approx(0.2)
    assert ece(z, y.argmax(1)) == pytest.approx(0.5)
    assert ece(z.flatten(), y.flatten()) == pytest.approx(0.2)


def test_more_columns_with_one_hot_labels_warn_and_other_entries_do_not():
    with pytest.warns(UserWarning, match="3 classes.*num_classes=3"):
        ece(P, one_hot(Y, 3))
    assert ece([[0.5, 0.5]] * 2, [[0, 0], [1, 1]]) == 0


SMOOTHED = 0.9 * one_hot(Y, 3) + 0.1 / 3


def test_soft_labels_are_found_later_without_validation():
    metric = BinnedECE(validate_args=False, **THREE)
    metric.update(P, SMOOTHED)
    with pytest.raises(ValueError, match="argmax"):
        metric.compute()


def test_an_unknown_option_is_named_with_its_caller():
    for module in torch_rankece, functional, plot:
        without_options = {"functional", "unpadded", "CalibrationTestResult", "TemperatureScaler"}
        types = {"CalibrationWarning", "Calibration", "Comparison", "Interval"}
        for name in set(module.__all__) - without_options - types:
            data = arguments_of(name, Z, Y) if name.islower() else []
            needed = {"group_names": ["all"]} if name == "GroupReport" else {}
            with pytest.raises(
                TypeError, match=rf"^{name}\(\) has no option 'from_logit'.*'from_logits'"
            ):
                getattr(module, name)(*data, **needed, from_logit=True)


@pytest.mark.parametrize("options", [{"class_dim": 0}, {"class_dim": True}, {"next_token": 1}])
def test_bad_new_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        RankECE(**options)


@pytest.mark.parametrize("mode", ["confidence", "classwise"])
@pytest.mark.parametrize("name", [name for name in functional.__all__ if name.islower()])
def test_ignoring_samples_is_dropping_them(name, mode):
    logits = torch.randn(400, 3)
    y = torch.multinomial((logits / 2).softmax(1), 1)[:, 0]
    kept = torch.arange(400) % 4 > 0
    if name == "selective_report" and mode == "classwise":
        pytest.skip("a classwise task has no single answer")
    preds = [logits, logits / 2][: 1 + (name in ("compare_calibration", "calibration_table"))]
    options = THREE | {"mode": mode, "from_logits": True}
    options |= {"pieces": 1} if name == "excess_risk_bound" else {}
    function = getattr(functional, name)
    if name == "calibration_table":

        def function(a, b, target, **options):
            return functional.calibration_table({"a": a, "b": b}, target, **options)

    groups = [torch.arange(400) % 3] if name in ("group_report", "calibration_summary") else []
    found = function(*preds, y.where(kept, -1), *groups, ignore_index=-1, **options)
    expected = function(*(x[kept] for x in (*preds, y, *groups)), **options)
    if isinstance(expected, str | functional.Calibration):
        assert str(found) == str(expected)
    elif name.endswith("table"):
        assert found == [pytest.approx(row, nan_ok=True) for row in expected]
    else:
        assert_same(found, expected, 1e-7)
