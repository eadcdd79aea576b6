"""Predictions as they really come, and labels that do not belong to them."""

import json
import math
import warnings

import numpy as np
import pytest
import torch
from torch.nn.functional import cross_entropy, one_hot

from benchmarks.real_data import data_sets, rows_of
from tests.fit.support import draw
from tests.support import SHARED, needs_shared
from torch_rankece import Calibration, CalibrationWarning
from torch_rankece._fit import fit, misfits
from torch_rankece._fit.methods import LINEAR
from torch_rankece._fit.sample import FitStore, Sampled
from torch_rankece._inputs.options import Options
from torch_rankece._inputs.shapes import arrange_with_units
from torch_rankece._state.samples import Samples
from torch_rankece.functional import binned_ece, fit_calibration

PROBABILITIES = [
    0,
    5e-324,
    1e-300,
    1e-45,
    1e-20,
    1e-8,
    0.01,
    0.3,
    0.5,
    0.98,
    1 - 1e-7,
    1 - 1e-16,
    1,
]
SIZES = [1e-30, 0.5, 3, 90, 800, 8999, 9000, 1e20, 3e38, math.inf]
LOGITS = [*(-x for x in SIZES[::-1]), 0, *SIZES]


def classes(count, from_logits=True):
    return {"task": "multiclass", "num_classes": count, "from_logits": from_logits}


def samples_of(preds, target, cluster=None, **options):
    options = Options(**options)
    batch = arrange_with_units(options, preds, target, cluster, None)
    return Samples(options, FitStore.of(options), preds.device).add(batch), fit.Form.of(batch)


def to_fold(preds, target, methods=LINEAR, **options):
    return fit.fit(*samples_of(preds, target, **options), methods, is_auto=True, to_fold=True)


def extreme_case(seed):
    """Return predictions, labels and options, and then predictions of every size."""
    rng = np.random.default_rng(seed)
    from_logits, columns = bool(seed % 2), [1, 1, 2, 4][seed // 2 % 4]
    dtype, n = [torch.float32, torch.float64][rng.integers(2)], rng.choice([3, 12, 80])
    every = torch.tensor(LOGITS if from_logits else PROBABILITIES, dtype=dtype)
    used = rng.choice(len(every), rng.integers(1, 7))
    preds, new = every[rng.choice(used, (n, columns))], every[:, None]
    if columns == 2:
        other = torch.zeros_like if from_logits else lambda p: 1 - p
        preds, new = (torch.cat([other(x[:, :1]), x[:, :1]], 1) for x in (preds, new))
    if columns == 4:
        new = every[rng.choice(len(every), (200, columns))]
    if columns == 4 and not from_logits:
        preds, new = (x + (x.sum(1, keepdim=True) == 0) for x in (preds, new))
        preds, new = (x / x.sum(1, keepdim=True) for x in (preds, new))
    answer = preds.argmax(1) if columns > 1 else (preds[:, 0] > (0 if from_logits else 0.5)).long()
    guess = torch.tensor(rng.integers(max(columns, 2), size=n))
    target = answer.where(torch.tensor(rng.random(n) > rng.choice([0.1, 0.5, 1])), guess)
    target[:2] = torch.stack([answer[0], (answer[0] + 1) % max(columns, 2)])
    options = classes(4, from_logits) if columns == 4 else {"from_logits": from_logits}
    options["method"] = str(rng.choice(["auto", "spline", "spline", "temperature"]))
    options["sample_weight"] = [None, 10.0 ** rng.integers(-30, 30, n)][seed % 7 == 6]
    return preds.squeeze(1), target, options, new.squeeze(1)


@pytest.mark.filterwarnings("ignore::torch_rankece.CalibrationWarning")
@pytest.mark.parametrize(
    "seed", [pytest.param(x, marks=[pytest.mark.slow] * (x >= 12)) for x in range(64)]
)
def test_a_fit_returns_gives_no_nan_and_a_binary_one_never_falls(seed):
    preds, target, options, new = extreme_case(seed)
    result = fit_calibration(preds, target, **options)
    assert (
        Calibration.from_dict(json.loads(json.dumps(result.to_dict(), allow_nan=False))) == result
    )
    assert math.isfinite(result.after["log_loss"]) and "nan" not in str(result)
    found = result(new)
    assert not result(preds).isnan().any() and not found.isnan().any()
    if "task" not in options:
        # Two logits that are 9,000 apart mean certainty, however much further apart they are.
        found = found if found.ndim == 1 else found.diff()[:, 0].clamp(-9000, 9000)
        slack = 4 * torch.finfo(found.dtype).eps * found[:-1].abs().clamp(max=1e30)
        assert (found[1:] >= found[:-1] - slack).all()


def test_a_zero_beside_the_least_float_as_from_naive_bayes():
    p = (300 * torch.randn(300, 10, dtype=torch.float64)).softmax(1)
    p[0] = torch.tensor([1, 5e-324, *[0] * 8], dtype=torch.float64)
    y = draw(p.log().clamp(min=-800) / 150)
    assert not p[range(300), y].all()
    assert cross_entropy(fit_calibration(p, y, **classes(10, False))(p).log(), y) < 1.5


def test_a_certain_prediction_ranks_above_all_others():
    p = torch.tensor([0.7, 0.9, 1.0]).repeat(1000)
    new = fit_calibration(p, (p - 0.2).bernoulli())(torch.linspace(0, 1, 2001))
    assert (new.diff() >= -1e-7).all() and new[-1] == pytest.approx(0.8, abs=0.03)


def test_where_no_prediction_was_certain_those_beyond_the_data_keep_their_order():
    z = torch.rand(2000) - 3
    result = fit_calibration(z.sigmoid(), (z + 1).sigmoid().bernoulli(), method="shift")
    new = result(p := torch.tensor([1e-6, 1e-3, 0.9, 0.9999], dtype=torch.float64))
    torch.testing.assert_close(new.logit(), p.logit() + result.shift)


@pytest.mark.parametrize("method", ["temperature", "matrix", "spline"])
def test_options_that_do_not_exist_get_nothing(method):
    exists = torch.arange(5) < torch.randint(2, 6, (600, 1))
    z = (2 * torch.randn(600, 5)).where(exists, -math.inf)
    result = fit_calibration(z.softmax(1), draw(z / 2), method=method, **classes(5, False))
    assert torch.equal(result(z.softmax(1)) > 0, exists)


def test_the_many_zeros_of_votes_get_only_as_much_as_came_true():
    p, options = (5 * torch.randn(8000, 100)).softmax(1), classes(100, False)
    votes, y = one_hot(p.multinomial(20, replacement=True), 100).float().mean(1), draw(p.log())
    new = fit_calibration(votes[:1000], y[:1000], method="temperature", **options)(votes)
    missed = (votes[range(8000), y] == 0).float().mean()
    assert (new * (votes == 0)).sum(1).mean() == pytest.approx(float(missed), rel=0.4)
    assert binned_ece(new, y, norm="l1", **options) < binned_ece(votes, y, norm="l1", **options)


def test_a_filler_is_named_and_masking_it_gives_the_temperature():
    z = 4 * torch.randn(3000, 5)
    log_p, y, options = z.log_softmax(1), draw(z / 3), classes(5) | {"method": "temperature"}
    with pytest.warns(CalibrationWarning, match="-100 occurs again.*write -inf"):
        fit_calibration(log_p.where(log_p > -8, -100), y, **options)
    with pytest.warns(CalibrationWarning, match="label is masked"):
        result = fit_calibration(log_p.where(log_p > -8, -math.inf), y, **options)
    assert result.temperature == pytest.approx(3, rel=0.1)


def test_a_vocabularys_temperature_beyond_the_range_is_warned_of():
    z, options = 300 * torch.randn(200, 2000), classes(2000)
    with pytest.warns(CalibrationWarning, match="outside the range"):
        first = fit_calibration(z, y := draw(z / 100), **options).temperature
    assert first * fit_calibration(z / 32, y, **options).temperature == pytest.approx(100, rel=0.1)


@pytest.mark.slow
def test_a_binary_forecast_allows_for_the_fits_own_noise():
    new, options = 2 * torch.randn(20_000), {"from_logits": True, "method": "temperature_shift"}
    data = 2 * torch.randn(60, 1000)
    fits = [fit_calibration(2 * z + 1, z.sigmoid().bernoulli(), **options) for z in data]
    left = np.mean([(x(2 * new + 1).sigmoid() - new.sigmoid()).square().mean() for x in fits])
    said = np.mean([x.after["multiscale_ece"] for x in fits])
    assert max(said, 0) ** 0.5 == pytest.approx(left**0.5, rel=0.35)


def test_absent_classes_change_no_decision_unless_a_method_is_named():
    z = 3 * torch.randn(3000, 6)
    y = draw(z / 1.5)
    data = z[y < 3], y[y < 3]
    with pytest.warns(CalibrationWarning, match=r"classes \[3, 4, 5\].*name the method"):
        result = fit_calibration(*data, **classes(6))
    assert torch.equal(result(z).argmax(1), z.argmax(1))
    named = fit_calibration(*data, method="temperature_shift", **classes(6))
    assert (named(z).argmax(1) < 3).double().mean() > 0.95


def test_classes_that_are_absent_by_chance_and_orders_that_gain_by_chance_are_not_named():
    for scale, n, count in (3, 600, 300), (0.01, 2000, 100), (3, 30, 10):
        for z in scale * torch.randn(5, n, count):
            sampled = Sampled.of(samples_of(z, draw(z), **classes(count))[0])
            assert not misfits.absent_classes(sampled.problems[0])
            assert not misfits.another_order(sampled.problems[0], sampled.units[0])


def test_labels_in_another_order_are_named_and_never_folded():
    z, order = 3 * torch.randn(600, 4), torch.tensor([1, 2, 0, 3])
    y, named = order[draw(z / 2)], r"labels \[0, 1, 2\] are read as the classes \[2, 0, 1\]"
    with pytest.warns(CalibrationWarning, match=named):
        fit_calibration(z, y, **classes(4))
    with pytest.raises(fit.MisfitError, match=named):
        to_fold(z, y, **classes(4))
    assert to_fold(z, torch.tensor([2, 0, 1, 3])[y], **classes(4)).method == "temperature"
    with pytest.raises(fit.MisfitError, match=r"\[0, 1\] are read as the classes \[1, 0\]"):
        to_fold(z[:, 0], (-z[:, 0]).sigmoid().bernoulli(), from_logits=True)


@pytest.mark.parametrize("count", [2, 5, 2000])
def test_a_fit_to_unrelated_labels_is_never_folded(count):
    for z in 3 * torch.randn(3, 300, count):
        with (
            pytest.raises(fit.MisfitError, match="no better than chance"),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore", CalibrationWarning)
            to_fold(z, torch.randint(count, (300,)), LINEAR[:3], **classes(count))


def test_a_label_that_is_no_better_than_chance_is_left_out_of_a_fold():
    z = 4 * torch.randn(1000, 2)
    y = (z * torch.tensor([0.3, -0.3])).sigmoid().bernoulli()
    with pytest.warns(CalibrationWarning, match=r"Labels \[1\].*chance"):
        record = to_fold(z, y, task="multilabel", num_labels=2, from_logits=True)
    assert record.temperature.tolist() == [pytest.approx(1 / 0.3, rel=0.2), 1]


@needs_shared
@pytest.mark.slow
def test_real_predictions_raise_no_doubt_until_two_labels_are_swapped():
    for name, whole in data_sets(SHARED / "data"):
        if "num_labels" in whole.options:
            continue
        for n in 300, None:
            data = rows_of(whole, torch.randperm(len(whole.target))[:n])
            sampled = Sampled.of(samples_of(*data[:2], data.cluster, **data.options)[0])
            rows, unit = sampled.problems[0], sampled.units[0]
            doubts = misfits.another_order(rows, unit), misfits.absent_classes(rows)
            assert not any(doubts) and not misfits.filler(rows), name
        if "num_classes" in data.options:
            swapped = rows._replace(label=rows.label.where(rows.label > 1, 1 - rows.label))
            assert "[0, 1] are read as the classes [1, 0]" in misfits.another_order(
                swapped, unit
            ), name
