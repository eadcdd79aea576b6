"""A model is calibrated exactly, as a process without this package finds, or refused untouched."""

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

from tests.fit import models
from tests.fit.models import BUILDERS, logits_of, perceptron
from tests.fit.support import FOUR, TEMPERATURE, draw, overconfident, untouched
from tests.support import python
from torch_rankece import CalibrationWarning, calibrate

SHIFT = torch.tensor([1.0, 0, 0, -1])
WORDS = {"task": "multiclass", "num_classes": 30, "class_dim": -1}
# Each model's layer that should hold the fit, and the method that suits it.
EXPECTED = {
    "perceptron": ("3", "temperature_shift"),
    "binary": ("3", "temperature_shift"),
    "multilabel": ("3", "temperature_shift"),
    "bfloat16": ("3", "temperature_shift"),
    "log_softmax": ("3", "temperature_shift"),
    "weight norm": ("", "temperature_shift"),
    "segmenter": ("head", "temperature_shift"),
    "tied": ("3", "temperature"),
    "llama": ("score", "temperature"),
    "bart": ("model.decoder.layers.0.final_layer_norm", "temperature"),
    "gemma": ("model.norm", "temperature"),
    "adapter": ("base_model.model.score.modules_to_save.default", "temperature"),
}


def inputs_and_options(name):
    ids = torch.randint(3, 30, (600, 5))
    if name == "bart":
        return {"input_ids": ids, "decoder_input_ids": ids}, WORDS
    if name in ("llama", "adapter"):
        return {"input_ids": ids}, FOUR
    if name in ("tied", "gemma"):
        return (ids if name == "tied" else {"input_ids": ids}), WORDS
    if name == "segmenter":
        return torch.randn(40, 3, 16, 16), FOUR
    options = {"binary": {}, "multilabel": {"task": "multilabel", "num_labels": 4}}.get(name, FOUR)
    x = torch.randn(4000, 8) * (5 if name == "weight norm" else 1)
    return (x.bfloat16() if name == "bfloat16" else x), options


def batches_of(inputs, target):
    if not isinstance(inputs, dict):
        return list(zip(inputs.chunk(4), target.chunk(4), strict=True))
    columns = inputs | {"labels": target}
    return [{key: x.chunk(4)[i] for key, x in columns.items()} for i in range(4)]


def test_the_saved_models_give_the_calibrated_probabilities():
    pytest.importorskip("peft")
    inputs, wanted, probabilities = {}, {}, {}
    for name, build in BUILDERS.items():
        model = build()
        inputs[name], options = inputs_and_options(name)
        raw, dim = logits_of(model, inputs[name]), options.get("class_dim", 1)
        true = raw / TEMPERATURE
        if EXPECTED[name][1] == "temperature_shift":
            true = (true.movedim(dim, -1) + SHIFT[: raw.shape[dim]]).movedim(-1, dim)
        if "num_classes" in options:
            target, probabilities[name] = draw(true, dim), nn.Softmax(dim)
        else:
            target, probabilities[name] = true.sigmoid().bernoulli(), nn.Sigmoid()
        parameters = dict(model.named_parameters(remove_duplicate=False))
        # A matrix does as well on these labels, and `test_a_matrix` covers it.
        methods = ["none", "shift", "temperature", "temperature_shift"]
        kind = {"step": tokens_as_they_are} if name == "gemma" else {}
        result = calibrate(
            model, batches_of(inputs[name], target), method=methods, **options | kind
        )
        assert (result.folded_into, result.method) == EXPECTED[name], name
        now = dict(model.named_parameters(remove_duplicate=False))
        assert now.keys() == parameters.keys() and all(now[k] is parameters[k] for k in now)
        wanted[name] = probabilities[name](result(raw))
        assert (wanted[name] - probabilities[name](true)).abs().mean() < 0.03, name
        models.save(model, name)
    torch.save(inputs, "inputs.pt")
    python(models.__file__)
    for name, logits in torch.load("found.pt", weights_only=True).items():
        error = (probabilities[name](logits) - wanted.pop(name)).abs().max()
        assert error < (0.01 if name == "bfloat16" else 1e-5), name
    assert not wanted


def tokens_as_they_are(model, batch):
    return model(batch["input_ids"]).logits, batch["labels"]


def test_a_matrix():
    model, x = perceptron(), torch.randn(6000, 8)
    raw = logits_of(model, x)
    true = raw @ (torch.eye(4) + torch.eye(4).roll(1, 1)) / 3
    result = calibrate(model, batches_of(x, draw(true)), **FOUR)
    found = logits_of(model, x).softmax(1)
    assert result.method == "matrix" and (found - true.softmax(1)).abs().mean() < 0.02
    torch.testing.assert_close(found, result(raw).softmax(1), rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (models.Cosine, "a cosine"),
        (lambda: perceptron(4, nn.GELU()), "an activation"),
        (lambda: nn.Identity(), "No module with parameters ran"),
    ],
)
def test_what_cannot_hold_a_fit_is_refused_and_the_remedy_works(build, cause):
    model, loader = overconfident(4000, build())
    x, y = loader.dataset.tensors
    options = FOUR | {"num_classes": logits_of(model, x).shape[1]}
    with untouched(model):
        with pytest.raises(ValueError, match=f"{cause}.*fold=False"):
            calibrate(model, loader, **options)
        result = calibrate(model, loader, fold=False, **options)
    assert result.folded_into is None and "The model is unchanged" in str(result)
    raw = logits_of(model, x)
    assert cross_entropy(result(raw), y) < 1.005 * cross_entropy(raw / TEMPERATURE, y)


@pytest.mark.parametrize("cap", [30.0, 50.0])
def test_a_soft_cap_is_refused(cap):
    pytest.importorskip("transformers")
    model, ids = models.gemma(cap), torch.randint(3, 30, (50, 5))
    with untouched(model), pytest.raises(ValueError, match="fold=False"):
        calibrate(model, [{"input_ids": ids, "labels": ids}], **WORDS, next_token=True)


def test_an_adapter_on_the_head_is_refused_until_it_is_merged():
    pytest.importorskip("peft")
    net = models.with_adapter(lambda: nn.Sequential(nn.Linear(8, 4)), target_modules=["0"])
    model, loader = overconfident(4000, net)
    with untouched(model), pytest.raises(ValueError, match="merge_and_unload"):
        calibrate(model, loader, **FOUR)
    result = calibrate(model.merge_and_unload(), loader, method="temperature", **FOUR)
    assert result.temperature == pytest.approx(TEMPERATURE, rel=0.2)


def test_a_layer_that_the_adapter_does_not_save_is_said_to_need_a_merge():
    pytest.importorskip("peft")
    model, loader = overconfident(model=models.with_adapter(perceptron, target_modules=["0"]))
    x = loader.dataset.tensors[0]
    raw = logits_of(model, x)
    with pytest.warns(CalibrationWarning, match="Merge the adapter first"):
        result = calibrate(model, loader, **FOUR)
    assert "Merge the adapter first" in str(result)
    shipped = perceptron()
    shipped.load_state_dict(model.merge_and_unload().state_dict())
    torch.testing.assert_close(logits_of(shipped, x).softmax(1), result(raw).softmax(1))


def test_a_head_without_a_bias_takes_no_shift_and_says_what_would_do_better():
    net = nn.Sequential(nn.Linear(8, 4, bias=False))
    net[0].weight.data *= 8
    model, loader = overconfident(4000, net, SHIFT)
    with untouched(model), pytest.raises(ValueError, match="needs a bias"):
        calibrate(model, loader, method="temperature_shift", **FOUR)
    free = calibrate(model, loader, fold=False, **FOUR)
    result = calibrate(model, loader, **FOUR)
    assert result.method == "temperature" and "would do clearly better" in str(result)
    assert free.after["log_loss"] < 0.95 * result.after["log_loss"]
