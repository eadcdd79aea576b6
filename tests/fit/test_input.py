"""The batches that `calibrate` reads, and the bad input that leaves the model as it was."""

import math
from itertools import islice

import pytest
import torch
from torch import nn
from torch.nn.functional import dropout
from torch.utils.data import DataLoader, WeightedRandomSampler

from tests.fit.models import logits_of, perceptron
from tests.fit.support import FOUR, TEMPERATURE, overconfident, untouched, weights
from torch_rankece import CalibrationWarning, calibrate
from torch_rankece.functional import fit_calibration


class Counted:
    def __init__(self, batches):
        self.batches, self.read = batches, 0

    def __iter__(self):
        for batch in self.batches:
            self.read += 1
            yield batch


class Noisy(nn.Linear):
    def forward(self, x):
        return super().forward(dropout(x, training=True))


def refused_early(model, batches, message, **options):
    loader = Counted(batches)
    with untouched(model), pytest.raises(ValueError, match=message):
        calibrate(model, loader, **FOUR | options)
    assert loader.read <= 1


def fit_of(model, loader, **more):
    x, y = loader.dataset.tensors
    return fit_calibration(logits_of(model, x), y, from_logits=True, **FOUR, **more)


def test_it_makes_the_fit_of_the_predictions_in_one_pass_and_a_few_runs():
    model, loader = overconfident()
    expected, runs, counted = fit_of(model, loader), [], Counted(loader)
    model.train()[0].eval().register_forward_hook(lambda *_: runs.append(torch.is_grad_enabled()))
    result = calibrate(model, iter(counted), **FOUR)
    assert result.method == expected.method and result.after == pytest.approx(expected.after, 1e-4)
    assert counted.read == len(loader) and len(runs) <= len(loader) + 6 and not any(runs)
    assert [x.training for x in model.modules()] == [True, False, True, True, True]
    assert "folded into the layer '3'" in str(result)


def test_a_second_call_finds_little_to_do():
    model, loader = overconfident(shift=torch.tensor([1.0, 0, 0, -1]))
    assert calibrate(model, loader, **FOUR).method != "none"
    with untouched(model):
        again = calibrate(model, loader, **FOUR)
    assert (again.method, again.folded_into) == ("none", None)


def test_an_optimiser_goes_on_training_after_a_call_under_inference_mode():
    model, loader = overconfident()
    optimiser = torch.optim.SGD(model.parameters(), 0.1)
    with torch.inference_mode():
        calibrate(model, loader, **FOUR)
    before = weights(model)
    model(torch.randn(5, 8)).sum().backward()
    optimiser.step()
    assert not torch.equal(model[3].weight, before["3.weight"])


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [nn.DataParallel, lambda x: torch.compile(x, backend="eager")])
def test_it_sees_through_wrappers(wrap):
    model, loader = overconfident()
    wrapped, x = wrap(model), loader.dataset.tensors[0]
    raw = logits_of(wrapped, x)
    result = calibrate(wrapped, loader, **FOUR)
    assert result.folded_into == "3"
    torch.testing.assert_close(logits_of(wrapped, x).softmax(1), result(raw).softmax(1))


def test_under_autocast_the_weights_get_the_fit():
    model, loader = overconfident()
    before = weights(model)["3.weight"]
    with torch.autocast("cpu", torch.bfloat16):
        result = calibrate(model, loader, method="temperature", **FOUR)
    assert result.temperature == pytest.approx(TEMPERATURE, rel=0.1)
    torch.testing.assert_close(model[3].weight, before / float(result.temperature))


def test_a_step_reads_any_batch_and_may_add_clusters_and_weights():
    model, loader = overconfident()
    (x, y), cluster, weight = loader.dataset.tensors, torch.arange(2000) // 4, torch.rand(2000)
    expected = fit_of(model, loader, cluster=cluster, sample_weight=weight)

    def step(model, rows):
        units = {"cluster": cluster[rows], "sample_weight": weight[rows]}
        return None if rows is None else {"logits": model(x[rows]), "target": y[rows], **units}

    result = calibrate(model, [None, *torch.arange(2000).split(300)], step=step, **FOUR)
    assert result.after == pytest.approx(expected.after, 1e-4) and "rank_ece" not in result.after


def test_what_the_first_batch_shows_is_refused_before_the_long_pass():
    model, loader = overconfident()
    refused_early(model, [], "The loader is empty")
    refused_early(model, [x for x, _ in loader], "a tensor of shape.*step=")
    refused_early(model, [{"image": x, "label": y} for x, y in loader], "does not name.*step=")
    refused_early(model, loader, "num_classes", num_classes=5)
    refused_early(model, loader, "step must return", step=lambda model, batch: model(batch[0]))
    refused_early(model, loader, "step must be a function", step="logits")
    refused_early(model, loader, "method must be", method="isotonic")
    refused_early(nn.ModuleList([model]), loader, "has no forward.*step=")
    refused_early(Noisy(8, 4), loader, "different logits twice")
    with pytest.raises(ValueError, match="fit_calibration"):
        calibrate(lambda x: x, loader)


@pytest.mark.parametrize("binary", [False, True])
def test_a_model_that_returns_probabilities_is_refused_and_the_remedy_works(binary):
    model, loader = overconfident(model=perceptron(2))
    options = {"task": "multiclass", "num_classes": 2}
    model.append(nn.Softmax(1))
    if binary:
        model = perceptron(1, nn.Sigmoid())
        x, options = loader.dataset.tensors[0], {"task": "binary", "num_classes": None}
        loader = [(x, (logits_of(model, x).logit() / TEMPERATURE).sigmoid().bernoulli())]
    for more in {}, {"from_logits": False}:
        refused_early(model, loader, "from_logits=False with fold=False", **options, **more)
    result = calibrate(
        model, loader, method="temperature", from_logits=False, fold=False, **options
    )
    assert result.temperature == pytest.approx(TEMPERATURE, rel=0.2)


@pytest.mark.parametrize("size", [16, 640])
def test_the_batch_size_does_not_decide_whether_outputs_are_probabilities(size):
    model, x = perceptron(1), torch.randn(640, 8)
    raw = logits_of(model, x)
    y = (raw / TEMPERATURE).sigmoid().bernoulli()
    # Sorted like this, the first batches of these true logits all lie between 0 and 1.
    order = ((raw < 0) | (raw > 1))[:, 0].argsort(stable=True)
    loader = list(zip(x[order].split(size), y[order].split(size), strict=True))
    options = {"method": "temperature", "fold": False}
    assert calibrate(model, loader, **options).temperature == pytest.approx(TEMPERATURE, rel=0.3)
    with pytest.raises(ValueError, match="look like probabilities"):
        calibrate(model.append(nn.Sigmoid()), loader, **options)


def test_a_models_confidence_in_its_answers_is_folded_like_a_binary_logit():
    model, x = perceptron(1), torch.randn(4000, 8)
    raw = logits_of(model, x)
    right = (raw / TEMPERATURE + 1).sigmoid().bernoulli()
    result = calibrate(model, [(x, right)], task="confidence")
    assert (result.method, result.folded_into) == ("temperature_shift", "3")
    torch.testing.assert_close(logits_of(model, x), result(raw))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:torch.quantize_per_tensor")
def test_quantised_weights_are_refused():
    model, loader = overconfident()
    refused_early(torch.ao.quantization.quantize_dynamic(model), loader, "quantised")


def test_nan_in_a_late_batch_is_refused():
    model, loader = overconfident()
    loader.dataset.tensors[0][-1] = math.nan
    for validate in True, False:
        with untouched(model), pytest.raises(ValueError, match="NaN"):
            calibrate(model, loader, **FOUR, validate_args=validate)


def test_an_interrupt_at_any_run_of_the_model_leaves_it_as_it_was():
    model, loader = overconfident(300)
    runs = []

    def step(model, batch):
        runs.append(1)
        if len(runs) == interrupted:
            raise KeyboardInterrupt
        return model(batch[0]), batch[1]

    for interrupted in range(1, 10):  # noqa: B007
        runs.clear()
        with untouched(model), pytest.raises(KeyboardInterrupt):
            calibrate(model, loader, step=step, **FOUR)
    interrupted = None
    runs.clear()
    assert calibrate(model, loader, step=step, **FOUR).folded_into == "3" and len(runs) == 9


def test_heads_that_take_turns_are_refused():
    heads, (_, loader) = nn.ModuleList([perceptron(), perceptron()]), overconfident()
    batches = [(index % 2, *batch) for index, batch in enumerate(islice(loader, 4))]
    with untouched(heads), pytest.raises(ValueError, match="some batches, but not of all"):
        calibrate(heads, batches, step=lambda model, b: (model[b[0]](b[1]), b[2]), **FOUR)


def test_a_loader_that_changes_the_classes_shares_is_warned_of():
    model, loader = overconfident(300)
    sampler = WeightedRandomSampler(torch.ones(300), 300)
    with pytest.warns(CalibrationWarning, match="WeightedRandomSampler"):
        calibrate(model, DataLoader(loader.dataset, 100, sampler=sampler), **FOUR)
