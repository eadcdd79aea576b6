"""A model is calibrated exactly, as a process without this package finds, or refused untouched."""

import re

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

from tests.fit import models
from tests.fit.models import BUILDERS, logits_of, perceptron
from tests.fit.support import FOUR, TEMPERATURE, batches_of, draw, overconfident, refused, untouched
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


@pytest.mark.slow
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


def test_a_folded_result_draws_its_diagram_and_gives_no_module():
    result = calibrate(*overconfident(), **FOUR)
    labels = " ".join(x.get_text() for x in result.plot()[1].get_legend().get_texts()).lower()
    assert "before" in labels and "after" in labels
    with pytest.raises(ValueError, match="apply it twice"):
        result.as_module()


def test_a_binary_shift_is_split_between_two_columns():
    model, x = perceptron(2), torch.randn(4000, 8)
    raw = logits_of(model, x)
    true = raw.diff()[:, 0] / TEMPERATURE + 1
    result = calibrate(model, batches_of(x, true.sigmoid().bernoulli()), method="temperature_shift")
    found = logits_of(model, x).diff()[:, 0]
    assert (found - true).mean().abs() < 0.15
    expected = raw.diff()[:, 0] / float(result.temperature) + float(result.shift)
    torch.testing.assert_close(found, expected)


def test_the_text_allows_for_the_ties_that_half_precision_makes():
    model, x = nn.Linear(8, 4).bfloat16(), 10 * torch.randn(3000, 8).bfloat16()
    raw = logits_of(model, x)
    result = calibrate(model, [(x, draw(raw / TEMPERATURE))], method="temperature", **FOUR)
    assert 0 < (logits_of(model, x).argmax(1) != raw.argmax(1)).sum() < 30
    assert "No top class changes, except by rounding" in str(result)


def test_a_spline_is_named_where_it_would_help_and_is_fitted_only_without_folding():
    model, x = perceptron(1), torch.randn(6000, 8)
    raw = logits_of(model, x)
    y = (2 * raw.tanh()).sigmoid().bernoulli()
    loader = batches_of(x, y)
    refused(model, iter([loader[0], None]), "No layer can hold a spline", method="spline")
    free = calibrate(model, loader, fold=False)
    shipped = logits_of(nn.Sequential(model, free.as_module()), x)
    folded = calibrate(model, loader)
    assert (free.method, folded.method) == ("spline", "temperature")
    assert re.search("'spline' would do clearly better.*as_module", str(folded))
    loss = nn.BCEWithLogitsLoss()
    assert loss(shipped, y) < 0.99 * loss(logits_of(model, x), y)


def test_labels_that_do_not_belong_to_the_model_are_not_folded_in():
    model, loader = overconfident()
    x, y = loader.dataset.tensors
    refused(model, batches_of(x, 3 - y), "another order", **FOUR)
    assert "overflow" not in refused(model, batches_of(x, y.roll(1)), "than chance", **FOUR)
    answers, seen = logits_of(model, x).argmax(1), y < 2
    with pytest.warns(CalibrationWarning, match=r"classes \[2, 3\]"):
        calibrate(model, batches_of(x[seen], y[seen]), **FOUR)
    assert torch.equal(logits_of(model, x).argmax(1), answers)


def test_weights_that_overflow_are_named_and_put_back():
    model, x = nn.Linear(8, 4, bias=False).half(), torch.randn(2000, 8)
    x[:500] *= 100  # The probes are mild, since the first batch has large logits.
    x[:, 0], model.weight.data[0, 0] = 0, 10_000
    y = draw(10 * logits_of(model, x.half()))
    refused(model, batches_of(x, y), "the first batch were not.*overflowed", **FOUR)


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


@pytest.mark.slow
@pytest.mark.parametrize("cap", [30.0, 50.0])
def test_a_soft_cap_is_refused_and_the_tied_head_is_not_blamed(cap):
    pytest.importorskip("transformers")
    model, ids = models.gemma(cap), torch.randint(3, 30, (50, 5))
    loader = [{"input_ids": ids, "labels": ids}]
    assert "tied" not in refused(model, loader, "a soft cap", **WORDS, next_token=True)


def test_a_tied_head_is_blamed_where_nothing_else_stands_in_the_way():
    model = nn.Sequential(nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 8))
    model[2].weight = model[0].weight
    refused(*overconfident(model=model), "'2', is tied", task="multiclass", num_classes=8)


@pytest.mark.slow
def test_an_adapter_on_the_head_is_refused_until_it_is_merged():
    pytest.importorskip("peft")
    net = models.with_adapter(lambda: nn.Sequential(nn.Linear(8, 4)), target_modules=["0"])
    model, loader = overconfident(4000, net)
    with untouched(model), pytest.raises(ValueError, match="merge_and_unload"):
        calibrate(model, loader, **FOUR)
    result = calibrate(model.merge_and_unload(), loader, method="temperature", **FOUR)
    assert result.temperature == pytest.approx(TEMPERATURE, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("native", [False, True], ids=["get_peft_model", "add_adapter"])
def test_the_base_of_an_adapter_is_refused_and_the_one_remedy_ships_the_fit(native):
    peft = pytest.importorskip("peft")
    model, ids = models.gemma(None), torch.randint(3, 30, (600, 5))
    model.save_pretrained("base")
    settings = peft.LoraConfig(task_type="CAUSAL_LM", init_lora_weights=False)
    if native:
        model.add_adapter(settings)
    adapted = model if native else peft.get_peft_model(model, settings)
    raw = logits_of(adapted, {"input_ids": ids})
    loader = batches_of({"input_ids": ids}, draw(raw / TEMPERATURE, -1))
    options = WORDS | {"step": tokens_as_they_are}
    refused(adapted, loader, "adapter does not save.*Save the adapter", **options)

    adapted.save_pretrained("adapter")
    merged = peft.PeftModel.from_pretrained(model.from_pretrained("base"), "adapter")
    merged = merged.merge_and_unload()
    result = calibrate(merged, loader, **options)
    merged.save_pretrained("calibrated")
    found = logits_of(model.from_pretrained("calibrated"), {"input_ids": ids})
    assert result.temperature == pytest.approx(TEMPERATURE, rel=0.1)
    torch.testing.assert_close(found.softmax(-1), result(raw).softmax(-1), rtol=0, atol=1e-3)


@pytest.mark.slow
def test_a_head_outside_the_adapted_body_is_folded():
    pytest.importorskip("peft")
    body = models.with_adapter(lambda: nn.Sequential(nn.Linear(8, 8)), target_modules=["0"])
    model, loader = overconfident(model=nn.Sequential(body, perceptron()))
    assert calibrate(model, loader, **FOUR).folded_into == "1.3"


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
