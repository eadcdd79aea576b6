"""Class shifts, against published losses and an independent optimiser."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import entr, log_softmax
from torch.nn.functional import cross_entropy

from tests.support import SHARED, binary, feed, needs_shared
from torch_rankece import TemperatureFit
from torch_rankece._scaler import fit_temperature as temperature
from torch_rankece.functional import fit_temperature

FIVE = {"task": "multiclass", "num_classes": 5, "from_logits": True, "class_shifts": True}
BIAS = torch.tensor([2.0, 0.5, 0, -1, -1.5])


def biased(n, scale=2, temperature=1.5, bias=BIAS, seed=0):
    generator = torch.Generator().manual_seed(seed)
    true = scale * torch.randn(n, 5, generator=generator)
    y = torch.multinomial(true.softmax(1), 1, generator=generator)[:, 0]
    return temperature * (true + bias), y


def by_scipy(logits, y, weight=None, prior=True):
    """The temperature, the shifts and the mean loss, with differences in place of gradients."""
    x, y = np.asarray(logits, dtype=float), np.asarray(y)
    w = np.ones(len(y)) if weight is None else np.asarray(weight / weight.mean(), dtype=float)

    def loss(p):
        return -w @ log_softmax(x * np.exp(p[0]) + p[1:], axis=1)[np.arange(len(y)), y] / len(y)

    def penalised(p):
        return loss(p) + prior * 0.9 * (np.sqrt(1 + p[1:] ** 2 / 9) - 1).sum() / len(y)

    p = minimize(penalised, np.zeros(1 + x.shape[1]), jac="3-point", options={"gtol": 1e-8}).x
    return np.exp(-p[0]), p[1:] - p[1:].mean(), loss(p)


def assert_same_fit(found, expected):
    torch.testing.assert_close(found, expected, rtol=2e-5, atol=2e-5)


def loss_of(fit, logits, y):
    return cross_entropy(logits.double() / fit["temperature"] + fit["shift"], y).item()


@pytest.mark.parametrize(("scale", "temperature"), [(2, 1.5), (2, 0.02), (2, 100), (12, 1)])
@pytest.mark.parametrize("weighted", [False, True])
def test_it_is_the_optimum(scale, temperature, weighted):
    (logits, y), weight = biased(600, scale, temperature), torch.rand(600) if weighted else None
    fit = fit_temperature(logits, y, sample_weight=weight, **FIVE)
    t, shift, loss = by_scipy(logits / temperature, y, weight)
    assert fit["temperature"] == pytest.approx(t * temperature, rel=1e-4)
    assert fit["shift"].numpy() == pytest.approx(shift, abs=2e-4)
    assert fit["scaled_log_loss"] == pytest.approx(loss, abs=1e-6)
    losses = cross_entropy(logits.double(), y, reduction="none")
    assert fit["log_loss"] == pytest.approx(np.average(losses, weights=weight), rel=1e-6)


@needs_shared
@pytest.mark.parametrize(
    ("name", "published"),
    [("sst2_gpt2_4shot", 0.404), ("agnews_gpt2", 0.536), ("pathmnist_resnet50", 0.102)],
)
@pytest.mark.slow
def test_published_losses(name, published):
    data = np.load(SHARED / f"data/logits/{name}.npz")
    logits, y = data["logits"], data["target"]
    fit = fit_temperature(logits, y, **FIVE | {"num_classes": logits.shape[1]})
    entropy = entr(np.bincount(y) / len(y)).sum()
    assert fit["scaled_log_loss"] / entropy == pytest.approx(published, abs=0.005)
    assert fit["scaled_log_loss"] == pytest.approx(by_scipy(logits, y, prior=False)[2], abs=1e-5)


def test_the_prior_lets_a_nearly_separable_model_have_large_shifts():
    logits, y = biased(4000, scale=40, temperature=1, bias=15 * BIAS)
    best = by_scipy(logits, y, prior=False)[2]
    assert fit_temperature(logits, y, **FIVE)["scaled_log_loss"] < 1.02 * best


def test_masked_and_absent_classes_get_finite_shifts():
    logits, y = biased(2000)
    expected = fit_temperature(logits, y, **FIVE)
    for mask in -math.inf, torch.finfo(torch.float32).min, -1e9:
        wider = torch.cat([logits, torch.full((2000, 1), mask)], 1)
        fit = fit_temperature(wider, y, **FIVE | {"num_classes": 6})
        assert fit["scaled_log_loss"] == pytest.approx(expected["scaled_log_loss"].item(), abs=1e-6)
    fit = fit_temperature(logits[y < 4], y[y < 4], **FIVE)
    assert fit["shift"].numpy() == pytest.approx(by_scipy(logits[y < 4], y[y < 4])[1], abs=1e-3)


@pytest.mark.parametrize(
    ("labels", "cause"), [(torch.argmax, "has the largest logit"), (torch.argmin, "than chance")]
)
def test_where_no_temperature_is_best_it_is_the_identity(labels, cause):
    logits = torch.randn(200, 5)
    with pytest.warns(UserWarning, match=cause):
        fit = fit_temperature(logits, labels(logits, 1), **FIVE)
    assert fit["temperature"] == 1 and not fit["shift"].any()


def test_the_metric_merges_stores_and_forgets():
    logits, y = biased(3000)
    first, second = feed(TemperatureFit(**FIVE), logits[:900], y[:900], 7), TemperatureFit(**FIVE)
    second(logits[900:], y[900:])
    first.merge_state(second)
    first.persistent(True)
    second.load_state_dict(first.bfloat16().state_dict())
    assert_same_fit(second.compute(), fit_temperature(logits, y, **FIVE))
    second.reset()
    with pytest.warns(UserWarning, match="got 0"):
        assert second.compute()["shift"].isnan().tolist() == [True] * 5


def test_beyond_the_limit_the_state_stays_flat_and_the_sample_is_uniform(monkeypatch):
    (logits, y), fresh = biased(60_000), biased(20_000, seed=1)
    full = fit_temperature(logits, y, **FIVE)
    monkeypatch.setattr(temperature, "MAX_LOGITS", 5 * 4000)
    metric, order, sizes = TemperatureFit(**FIVE), y.argsort(), []
    for rows in order.split(500):
        metric.update(logits[rows], y[rows])
        sizes.append(sum(x.nbytes for state in metric.metric_state.values() for x in state))
    assert max(sizes) < 1.3 * 4000 * (5 + 4) * 4
    with pytest.warns(UserWarning, match="uniform sample of the 60,000 rows") as caught:
        fit = metric.compute()
    assert len(caught) == 1 and fit["n"] == 60_000
    assert loss_of(fit, *fresh) < 1.01 * loss_of(full, *fresh)


def test_equal_rows_are_sampled_one_by_one(monkeypatch):
    monkeypatch.setattr(temperature, "MAX_LOGITS", 2 * 4000)
    probs, y = torch.tensor([[0.9, 0.1], [0.2, 0.8]]).repeat(20_000, 1), torch.arange(40_000) % 2
    y[:8000] = 1 - y[:8000]
    with pytest.warns(UserWarning, match="uniform sample"):
        fit = fit_temperature(probs, y, task="multiclass", num_classes=2, class_shifts=True)
    scaled = (probs[:2].log() / fit["temperature"] + fit["shift"]).softmax(1)
    assert scaled.diag().tolist() == pytest.approx([0.8, 0.8], abs=0.03)


def test_too_many_classes_are_refused_and_other_tasks_are_as_before():
    TemperatureFit(**FIVE | {"num_classes": 1831})
    with pytest.raises(ValueError, match=r"20 rows for each class.*at most 1,831"):
        TemperatureFit(**FIVE | {"num_classes": 1832})
    assert fit_temperature(*binary(500), class_shifts=True) == fit_temperature(*binary(500))


def test_unvalidated_bad_input_raises_at_compute():
    logits, y = biased(50)
    for bad, cause in ((logits * math.nan, y), "NaN"), ((logits, y, -y), "sample_weight"):
        metric = TemperatureFit(**FIVE, validate_args=False)
        metric.update(*bad)
        with pytest.raises(ValueError, match=cause):
            metric.compute()
