"""`fit_temperature` and `TemperatureFit`, against exact optimisers and scikit-learn."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import expit, logit
from sklearn.calibration import _sigmoid_calibration
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy
from torchmetrics import MetricCollection

from benchmarks.studies.study_temperature import exact_fit
from tests.support import SHARED, assert_same, binary, feed, multiclass, needs_shared
from torch_rankece import CalibrationReport, TemperatureFit
from torch_rankece.functional import calibration_report, fit_temperature

FOUR = {"task": "multiclass", "num_classes": 4, "from_logits": True}


def drawn(n, classes, temperature, scale=2.0):
    logits = scale * torch.randn(n, classes)
    return temperature * logits, torch.multinomial(logits.softmax(1), 1)[:, 0]


def assert_exact(fit, logits, y, weight=None):
    temperature, before, after = exact_fit(logits, y, weight)
    assert fit["temperature"] == pytest.approx(temperature, rel=1e-4)
    assert [fit["log_loss"], fit["scaled_log_loss"]] == pytest.approx([before, after], abs=1e-5)
    assert fit["shift"] == 0


def assert_platt(fit, x, y):
    slope, intercept = (-value for value in _sigmoid_calibration(x, y))
    assert fit["temperature"] == pytest.approx(1 / slope, rel=1e-3)
    assert fit["shift"] == pytest.approx(intercept, abs=1e-3)
    x, y = torch.tensor(x), torch.tensor(y).double()
    for key, scores in ("log_loss", x), ("scaled_log_loss", slope * x + intercept):
        assert fit[key] == pytest.approx(
            binary_cross_entropy_with_logits(scores, y).item(), abs=1e-4
        )


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize("temperature", [0.1, 0.7, 1, 5, 20])
@pytest.mark.parametrize(("n", "classes", "scale"), [(500, 2, 2), (2000, 10, 6), (300, 300, 4)])
def test_the_temperature_is_the_exact_optimum(n, classes, scale, temperature, dtype):
    logits, y = drawn(n, classes, temperature, scale)
    logits = logits.to(dtype)
    fit = fit_temperature(logits, y, **FOUR | {"num_classes": classes})
    assert_exact(fit, logits, y)
    assert fit["n"] == n and {(x.dtype, x.shape) for x in fit.values()} == {(torch.float64, ())}


@pytest.mark.parametrize("temperature", [0.1, 1, 3, 20])
@pytest.mark.parametrize("mean", [0, -5])
def test_the_binary_fit_is_platts(temperature, mean):
    rng = np.random.default_rng(0)
    true = rng.normal(mean, 2, 3000)
    x, y = temperature * (true + 0.5), (rng.random(3000) < expit(true)).astype(int)
    fit = fit_temperature(x, y, from_logits=True)
    assert_platt(fit, x, y)
    assert_same(fit_temperature(np.stack([x * 0 + 3, x + 3], 1), y, from_logits=True), fit, 1e-7)
    if temperature <= 1:
        assert_same(fit_temperature(expit(x), y), fit, 1e-7)
        assert_same(fit_temperature(expit(np.stack([-x, x], 1)), y), fit, 1e-7)


@needs_shared
@pytest.mark.parametrize(
    "name",
    ["cifar10_cleanlab_probs", "cifar10_wrn16_4_probs", "20news_cleanlab_probs", "mmlu_llama_13b"],
)
@pytest.mark.filterwarnings("ignore:.* a probability of 0")
def test_real_multiclass_predictions(name):
    data = np.load(SHARED / f"data/{name}.npz")
    probs, y = torch.tensor(data["preds"]), torch.tensor(data["target"])
    fit = fit_temperature(probs, y, task="multiclass", num_classes=probs.shape[1])
    possible = probs[torch.arange(len(y)), y] > 0
    assert_exact(fit, probs[possible].double().log(), y[possible])
    assert fit["n"] == possible.sum()


@needs_shared
@pytest.mark.parametrize("name", ["nba_538", "solar_flares_daffs", "imagenet_resnext101_top1"])
@pytest.mark.filterwarnings("ignore:.* a probability of 0")
def test_real_binary_predictions(name):
    data = np.load(SHARED / f"data/{name}.npz")
    inside = (data["preds"] > 0) & (data["preds"] < 1)
    z, y = data["preds"][inside], data["target"][inside]
    fit = fit_temperature(z, y)
    assert_platt(fit, logit(z), y)
    if name == "nba_538":
        scaled = logit(z) / float(fit["temperature"]) + float(fit["shift"])
        assert calibration_report(scaled, y, from_logits=True)["multiscale_ece"] < 0.005**2


def test_each_label_has_its_own_pair():
    x = 3 * torch.randn(800, 3, dtype=torch.float64)
    y = torch.bernoulli((x / torch.tensor([1, 2, 0.5]) - 1).sigmoid()).long()
    y[::5, 1], x[::5, 1] = -1, math.nan
    fit = fit_temperature(x, y, task="multilabel", num_labels=3, from_logits=True, ignore_index=-1)
    alone = [fit_temperature(x[:, i], y[:, i], from_logits=True, ignore_index=-1) for i in range(3)]
    alone = {key: torch.stack([one[key] for one in alone]) for key in fit}
    for key in "temperature", "shift":
        assert_same(fit[key], alone[key], 1e-7)
    for key in "log_loss", "scaled_log_loss":
        assert_same(fit[key], alone[key] @ alone["n"] / alone["n"].sum())
    assert fit["n"] == 800


@pytest.mark.parametrize("factor", [1, 1e-60, 1e60])
def test_only_the_ratios_of_weights_matter(factor):
    (logits, y), weight = multiclass(400), torch.randint(4, (400,)).double()
    fit = fit_temperature(logits, y, sample_weight=factor * weight, **FOUR)
    assert_exact(fit, logits, y, weight)
    assert fit["n"] == weight.count_nonzero()

    x, hit, w = logits[:, 0].double().numpy(), (y == 0).numpy(), weight.numpy()
    positives, negatives = (hit & (w > 0)).sum(), (~hit & (w > 0)).sum()
    t = np.where(hit, (positives + 1) / (positives + 2), 1 / (negatives + 2))
    best = minimize(
        lambda p: w @ (np.logaddexp(0, p[0] * x + p[1]) - t * (p[0] * x + p[1])), [1, 0]
    )
    fit = fit_temperature(x, hit, sample_weight=factor * w, from_logits=True)
    assert [1 / fit["temperature"], fit["shift"]] == pytest.approx(best.x, rel=1e-4)


def test_pixels_tokens_and_ignored_entries():
    logits, y = multiclass(30 * 20)
    logits, y = logits.view(30, 20, 4), y.view(30, 20)
    y[:, 15:], logits[:, 16:] = -100, math.nan
    options = FOUR | {"ignore_index": -100}
    pixels = fit_temperature(
        logits.movedim(2, 1).unflatten(2, (2, 10)), y.view(30, 2, 10), **options
    )
    assert_exact(pixels, logits[:, :15].flatten(0, 1), y[:, :15].flatten())
    tokens = fit_temperature(logits, y.roll(1, 1), **options, class_dim=-1, next_token=True)
    assert_same(tokens, pixels, 1e-6)
    assert tokens["n"] == 450


def test_masked_classes_are_ordinary():
    logits, y = multiclass(500)
    expected = fit_temperature(logits, y, **FOUR)
    for mask in -math.inf, torch.finfo(torch.float32).min, -1e9:
        wider = torch.cat([logits, torch.full((500, 2), mask)], 1)
        assert_same(fit_temperature(wider, y, **FOUR | {"num_classes": 6}), expected, 1e-6)


def test_logits_are_not_rounded_through_probabilities():
    logits, y = drawn(2000, 4, 28, scale=3)
    with pytest.warns(UserWarning, match=r"out \d+ of the entries.*probability of 0.*logits"):
        assert fit_temperature(logits.softmax(1), y, task="multiclass", num_classes=4)["n"] < 2000
    assert_exact(fit_temperature(logits, y, **FOUR), logits, y)  # as the warning advises


def test_binary_certainties():
    z, y = binary(500, dtype=torch.float64)
    expected = fit_temperature(z, y)
    with pytest.warns(
        UserWarning, match="out 2 of the entries, whose label has a probability of 0"
    ):
        wrong = fit_temperature([*z.tolist(), 0, 1], [*y.tolist(), 1, 0])
    assert_same(wrong, expected)
    right = fit_temperature([*z.tolist(), 0, 1], [*y.tolist(), 0, 1])
    assert right["n"] == 502 and right["log_loss"] == pytest.approx(
        expected["log_loss"].item() / 1.004
    )
    assert right["temperature"] == pytest.approx(expected["temperature"].item(), rel=1e-3)


@pytest.mark.parametrize(
    ("labels", "cause"), [(torch.argmax, "has the largest logit"), (torch.argmin, "than chance")]
)
def test_where_no_temperature_is_best_it_is_1(labels, cause):
    logits = torch.randn(100, 4)
    with pytest.warns(UserWarning, match=cause):
        fit = fit_temperature(logits, labels(logits, 1), **FOUR)
    assert (fit["temperature"], fit["shift"]) == (1, 0)
    loss = cross_entropy(logits, labels(logits, 1))
    assert fit["scaled_log_loss"] == fit["log_loss"] == pytest.approx(loss.item(), abs=1e-6)


@pytest.mark.parametrize(
    ("z", "y"),
    [
        ([0.2, 0.4, 0.7, 0.9], [1, 1, 0, 0]),
        ([0.2, 0.4, 0.7, 0.9], [0, 0, 0, 0]),
        ([0.3, 0.3, 0.3], [0, 1, 0]),
        ([0.2, 0.2, 0.7, 0.7], [0, 1, 0, 1]),
        ([0.0, 1.0], [0, 1]),
    ],
)
def test_where_platt_has_no_positive_slope_it_is_the_identity(z, y):
    with pytest.warns(UserWarning, match="No positive, finite temperature"):
        fit = fit_temperature(z, y)
    assert (fit["temperature"], fit["shift"], fit["scaled_log_loss"]) == (1, 0, fit["log_loss"])


def test_separated_labels_have_platts_finite_fit():
    x, y = np.array([-0.2, -0.1, 0.05, 0.3]), np.array([0, 0, 1, 1])
    assert_platt(fit_temperature(x, y, from_logits=True), x, y)


@pytest.mark.slow
def test_a_label_keeps_the_identity_where_the_fit_is_worse_and_more_data_mends_it():
    def draw(n):
        z = 2.5 * torch.randn(n, 60) - 9
        return z, torch.bernoulli(z.sigmoid())

    options, (z, y) = {"task": "multilabel", "num_labels": 60, "from_logits": True}, draw(1000)
    with pytest.warns(UserWarning) as caught:
        fit = fit_temperature(z, y, **options)
    assert any(
        "too few positives" in str(x.message) and "labels [" in str(x.message) for x in caught
    )
    before, after = (
        binary_cross_entropy_with_logits(x.double(), y.double(), reduction="none").sum(0)
        for x in (z, z / fit["temperature"] + fit["shift"])
    )
    assert (after <= before + 1e-6).all()
    z, y = draw(30_000)
    scaled = (z / fit["temperature"] + fit["shift"]).float()
    assert binary_cross_entropy_with_logits(scaled, y) < 1.03 * binary_cross_entropy_with_logits(
        z, y
    )
    assert fit_temperature(z + 1, y, **options)["shift"].mean() == pytest.approx(-1, abs=0.2)


@pytest.mark.parametrize(("temperature", "end"), [(200, 32), (0.004, 1 / 32)])
def test_beyond_the_range_the_advice_finds_the_temperature(temperature, end):
    logits, y = drawn(1000, 4, temperature)
    with pytest.warns(UserWarning, match="outside the range.*labels.*divide"):
        first = fit_temperature(logits, y, **FOUR)["temperature"]
    assert first == pytest.approx(end)
    second = fit_temperature(logits / first, y, **FOUR)["temperature"]
    assert first * second == pytest.approx(exact_fit(logits, y)[0], rel=1e-3)


@pytest.mark.parametrize("options", [FOUR, {}, {"task": "multilabel", "num_labels": 2}])
def test_no_samples_give_nan(options):
    with pytest.warns(UserWarning, match="at least two samples; got 0"):
        fit = TemperatureFit(**options).compute()
    assert fit.pop("n") == 0 and all(x.isnan().all() for x in fit.values())


@pytest.mark.parametrize(("data", "options"), [(multiclass(300), FOUR), (binary(300), {})])
def test_the_metric(data, options):
    preds, y = data
    weight = torch.rand(300)
    expected = fit_temperature(preds, y, sample_weight=weight, **options)
    metric, other, loaded = (TemperatureFit(**options) for _ in range(3))
    metric.update(preds[200:], y[200:], weight[200:])
    first = other(preds[:200], y[:200], weight[:200])
    assert_same(first, fit_temperature(preds[:200], y[:200], sample_weight=weight[:200], **options))
    metric.merge_state(other)
    for bad in (preds * math.nan, y), (preds, y + 4), (preds, y, -weight), (preds, y[1:]):
        with pytest.raises(ValueError):
            metric.update(*bad)
    metric.persistent(True)
    loaded.load_state_dict(metric.bfloat16().state_dict())
    assert_same(loaded.compute(), expected, 1e-6)
    assert sum(x.nbytes for x in metric.state_dict().values()) < 2**18

    both = feed(MetricCollection([TemperatureFit(**options), CalibrationReport(**options)]), *data)
    assert_same(
        both.compute()["TemperatureFit_temperature"],
        fit_temperature(*data, **options)["temperature"],
        1e-6,
    )


@pytest.mark.parametrize(("data", "options"), [(multiclass(50), FOUR), (binary(50), {})])
def test_unvalidated_bad_input_raises_at_compute(data, options):
    preds, y = data
    cases = (
        ((preds * math.nan, y), "NaN"),
        ((preds, y + 4), "label"),
        ((*data, -y), "sample_weight"),
    )
    for bad, cause in cases:
        metric = TemperatureFit(**options, validate_args=False)
        metric.update(*bad)
        with pytest.raises(ValueError, match=cause):
            metric.compute()


def test_options_without_a_meaning_are_refused():
    with pytest.raises(ValueError, match="Leave resolution out"):
        TemperatureFit(resolution=64)
    with pytest.raises(ValueError, match="at most 24,000"):
        TemperatureFit(task="multilabel", num_labels=30_000)
    with pytest.raises(TypeError, match="cluster"):
        TemperatureFit().update([0.5], [1], cluster=[1])


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
@pytest.mark.parametrize(("temperature", "offset"), [(0.1, 0), (1.2, -90), (20, 0)])
def test_a_vocabulary_gives_the_exact_optimum_too(temperature, offset, dtype):
    logits, y = drawn(40, 20_000, temperature, scale=4)
    logits = (logits + offset).to(dtype)
    logits[::2, (y.max() + 1) % 20_000] = -math.inf
    fit = fit_temperature(logits, y, **FOUR | {"num_classes": 20_000})
    t, before, after = exact_fit(logits, y)
    assert fit["temperature"] == pytest.approx(t, rel=1e-3)
    assert [fit["log_loss"], fit["scaled_log_loss"]] == pytest.approx([before, after], abs=1e-4)


def test_a_vocabulary_may_hold_ignored_nan_masks_and_a_certain_answer():
    logits, y = drawn(30, 5000, 2)
    logits[0], y[0], logits[1, 7:] = math.nan, -100, torch.finfo(torch.float32).min
    logits[2, y[2]], y[1] = math.inf, 0
    metric = TemperatureFit(**FOUR | {"num_classes": 5000}, ignore_index=-100)
    found = feed(metric, logits, y, 10).compute()["temperature"]
    logits[1, 7:], rows = -math.inf, [1, *range(3, 30)]
    assert found == pytest.approx(exact_fit(logits[rows], y[rows])[0], rel=1e-3)


def test_a_vocabularys_state_means_what_it_does_on_other_devices(monkeypatch):
    (logits, y), states = drawn(30, 20_000, 2), []
    logits[0], y[0], logits[1, 7:] = math.nan, -100, torch.finfo(torch.float32).min
    logits[2, y[2]], y[1] = math.inf, 0
    for least in 0, math.inf:
        monkeypatch.setattr("torch_rankece._state.softmax_loss._FEWEST_CLASSES", least)
        metric = TemperatureFit(**FOUR | {"num_classes": 20_000}, ignore_index=-100)
        metric.persistent(True)
        states.append(feed(metric, logits, y, 10).state_dict())
    torch.testing.assert_close(*states, rtol=1e-5, atol=1e-3)


@pytest.mark.parametrize("value", [0.9, 0.7, 0.3, 0.123])
def test_equal_predictions_are_not_separated_by_their_rounding(value):
    with pytest.warns(UserWarning, match="all equal"):
        fit = fit_temperature([value] * 1000, [1, 1, 1, 1, 0] * 200)
    assert (fit["temperature"], fit["shift"], fit["scaled_log_loss"]) == (1, 0, fit["log_loss"])
