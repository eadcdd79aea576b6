"""`calibrate` changes only what it was shown, and its probes leave no trace."""

import contextlib

import pytest
import torch
from torch import nn
from torch.nn.utils import prune

from tests.fit import models
from tests.fit.models import Routed, logits_of, perceptron
from tests.fit.support import (
    FOUR,
    TEMPERATURE,
    batches_of,
    classes,
    draw,
    overconfident,
    refused,
    untouched,
)
from torch_rankece import calibrate

SHIFT = torch.tensor([1.0, 0, -1])


def reading(pick):
    return lambda model, batch: (pick(model(batch[0])), batch[1])


def detector():
    head = nn.Conv2d(8, 7, 1)
    head.weight.data *= 8
    return nn.Sequential(head, nn.Upsample(scale_factor=2))


# Each has a model, its input's shape, how its logits are read, and the outputs that give them.
WIDE = {
    "boxes and classes": (lambda: perceptron(7), (3000, 8), lambda z: z[:, 4:], [4, 5, 6]),
    "pixels": (detector, (200, 8, 3, 7), lambda z: z[:, :3], [0, 1, 2]),
    "scattered": (lambda: perceptron(7), (3000, 8), lambda z: z[:, [0, 2, 5]], [0, 2, 5]),
}


@pytest.mark.parametrize("inference", [False, True])
@pytest.mark.parametrize("name", WIDE)
def test_only_the_outputs_that_give_the_logits_change(name, inference):
    build, shape, pick, rows = WIDE[name]
    with torch.inference_mode(inference):
        model, x = build(), torch.randn(shape)
        before = logits_of(model, x)
        y = draw((pick(before).movedim(1, -1) / TEMPERATURE + SHIFT), -1)
        options = {"method": "temperature_shift", "step": reading(pick), **classes(3)}
        result = calibrate(model, batches_of(x, y), **options)
    after, others = logits_of(model, x), [k for k in range(7) if k not in rows]
    assert torch.equal(after[:, others], before[:, others])
    torch.testing.assert_close(pick(after).softmax(1), result(pick(before)).softmax(1))
    assert "Only 3 of the layer's 7 outputs changed" in str(result)
    assert all(x.grad is None for x in model.parameters()) and torch.is_grad_enabled()


@pytest.mark.parametrize("rows", [[5, 0, 2], [1, 2, 3, 4]])
def test_some_log_probabilities_of_many_take_a_temperature_in_any_order(rows):
    model, x = perceptron(7), torch.randn(2000, 8)
    before = logits_of(model, x)
    step = reading(lambda z: z.log_softmax(1)[:, rows])
    y = draw(before[:, rows] / TEMPERATURE)
    result = calibrate(model, batches_of(x, y), step=step, **classes(len(rows)))
    before[:, rows] /= float(result.temperature)
    assert result.method == "temperature"
    torch.testing.assert_close(logits_of(model, x), before)


def test_two_tasks_in_one_layer_are_calibrated_one_after_the_other():
    model, x = perceptron(2), torch.randn(6000, 8)
    true = logits_of(model, x) / torch.tensor([3, 0.6])
    y = true.sigmoid().bernoulli()
    for k in 0, 1:
        calibrate(model, batches_of(x, y[:, k]), step=reading(lambda z, k=k: z[:, k]))
    assert (logits_of(model, x).sigmoid() - true.sigmoid()).abs().mean(0).max() < 0.02


def test_the_start_of_an_answer_is_calibrated_without_its_end():
    model, x = perceptron(2), torch.randn(1000, 6, 8)
    start, end = logits_of(model, x).unbind(-1)
    loader = batches_of(x, draw(start / TEMPERATURE))
    result = calibrate(model, loader, step=reading(lambda z: z[..., 0]), **classes(6))
    assert "Only 1 of the layer's 2 outputs" in str(result)
    torch.testing.assert_close(logits_of(model, x), torch.stack([result(start), end], -1))


@pytest.mark.parametrize(
    ("outputs", "pick", "options"),
    [
        (2, lambda z: z[:, 1] - z[:, 0], {}),
        (12, lambda z: z.view(-1, 4, 3), FOUR),
        (12, lambda z: z.view(-1, 4, 3).detach(), FOUR),
    ],
    ids=["a difference", "several steps", "detached"],
)
def test_a_wide_layer_that_is_read_whole_changes_whole(outputs, pick, options):
    model, x = perceptron(outputs), torch.randn(2000, 8)
    before = logits_of(model, x)
    true = pick(before) / TEMPERATURE
    y = draw(true) if options else true.sigmoid().bernoulli()
    result = calibrate(model, batches_of(x, y), step=reading(pick), **options)
    assert result.method == "temperature" and "Only" not in str(result)
    torch.testing.assert_close(logits_of(model, x), before / float(result.temperature))


@pytest.mark.parametrize("pick", [lambda z: z[:, :4].detach(), lambda z: z[:, :4].detach().numpy()])
def test_outputs_that_cannot_be_told_are_refused(pick):
    refused(perceptron(7), overconfident()[1], "could not be shown", step=reading(pick), **FOUR)


@pytest.mark.parametrize("pick", [lambda z: z, torch.detach])
def test_outputs_that_a_model_does_not_return_are_left_alone(pick):
    class Classes(nn.Sequential):
        def forward(self, x):
            return super().forward(x)[:, 3:]

    model, loader = overconfident(model=Classes(*perceptron(7)))
    boxes = model[3].weight[:3].clone()
    with pytest.raises(ValueError) if pick is torch.detach else contextlib.nullcontext():
        calibrate(model, loader, step=reading(pick), **FOUR)
    assert torch.equal(model[3].weight[:3], boxes)


class Language(nn.Module):
    """A model with a tied head, which gives what `returns` makes of its last hidden states."""

    def __init__(self, returns, last):
        super().__init__()
        *body, self.head = models.tied()
        if last == "linear":
            body += [nn.Linear(16, 16), nn.ReLU()]
            body[-2].bias.data[0] = -100  # A dead unit must not make it look like a wide head.
        self.body, self.returns = nn.Sequential(*body), returns
        self.value = nn.Linear(16, 1)

    def forward(self, ids):
        return self.returns(self, self.body(ids))


def with_value(model, hidden):
    model.values = model.value(hidden)
    return model.head(hidden)


def answers(model, batch):
    return model(batch[0])[:, -1, 10:14], batch[1]


def by_hand(model, batch):
    return model.body(batch[0])[:, -1] @ model.head.weight[10:14].T, batch[1]


def words(model, batch):
    output = model(batch[0])
    return (output["logits"] if isinstance(output, dict) else output)[:, -1], batch[1]


@pytest.mark.parametrize("last", ["norm", "linear"])
@pytest.mark.parametrize(
    ("returns", "step"),
    [
        (lambda m, h: m.head(h), answers),
        (lambda m, h: h @ m.head.weight.T, answers),
        (lambda m, h: m.head(h)[..., 10:14], words),
        (lambda m, h: m.head(h), by_hand),
        (lambda m, h: {"logits": m.head(h), "embedding": h.mean(1)}, words),
        (with_value, words),
    ],
)
def test_a_hidden_layer_that_feeds_more_than_the_logits_is_refused(returns, step, last):
    # The length 4 is also the number of answers, which must not pass for the logits' classes.
    model, ids = Language(returns, last), torch.randint(30, (200, 4))
    columns = step(model, (ids, None))[0].shape[1]
    loader = batches_of(ids, torch.randint(columns, (200,)))
    refused(model, loader, "could not be shown", step=step, **classes(columns))


@pytest.mark.parametrize("last", ["norm", "linear"])
@pytest.mark.parametrize(
    "returns",
    [lambda m, h: h @ m.head.weight.T, lambda m, h: {"logits": m.head(h), "loss": h.mean()}],
)
def test_a_hidden_layer_that_feeds_only_the_logits_is_folded(returns, last):
    model, ids = Language(returns, last), torch.randint(30, (1000, 2))
    before = words(model, (ids, None))[0].detach()
    options = {"step": words, "method": "temperature", **classes(30)}
    result = calibrate(model, batches_of(ids, draw(before / 2)), **options)
    assert result.folded_into == ("body.4" if last == "linear" else "body.3")
    torch.testing.assert_close(words(model, (ids, None))[0], result(before))


def test_parameters_beside_the_head_in_one_module_are_not_scaled_with_it():
    class Both(nn.Module):
        def __init__(self):
            super().__init__()
            self.classes, self.boxes = (nn.Parameter(torch.randn(k, 8)) for k in (4, 2))

        def forward(self, x):
            return {"logits": x @ self.classes.T, "boxes": x @ self.boxes.T}

    refused(*overconfident(model=Both()), "could not be shown", **FOUR)


def test_a_head_that_serves_only_the_first_batch_is_refused_and_no_overflow_is_blamed():
    model, x = Routed(), torch.randn(2000, 8)
    x = x[x[:, -1].argsort()]
    loader = batches_of(x, draw(logits_of(model, x) / TEMPERATURE))
    assert "overflow" not in refused(model, loader, "the last batch were not", **FOUR)


def test_a_step_may_change_its_batch_in_place():
    def step(model, batch):
        return model(batch["inputs"].pop("x").div_(40)), batch.pop("y")

    model, loader = overconfident()
    loader = [{"inputs": {"x": 40 * x}, "y": y} for x, y in loader]
    result = calibrate(model, loader, step=step, **FOUR)
    assert "The logits of the first and the last batch were checked" in str(result)
    assert result.temperature == pytest.approx(TEMPERATURE, rel=0.1)


class Watcher(nn.Module):
    """Keeps state in eval mode: in place, in a buffer that grows, and in a cache with a length."""

    def __init__(self):
        super().__init__()
        self.register_buffer("largest", torch.zeros(()))
        self.register_buffer("each", torch.zeros(0))
        self.register_buffer("cache", torch.zeros(0), persistent=False)
        self.length = 0

    def forward(self, z):
        self.largest.copy_(self.largest.maximum(z.amax()))
        self.each.resize_(z.shape[1]).copy_(z.amax(0))
        if len(z) > self.length:
            self.cache, self.length = torch.zeros(len(z), 1), len(z)
        return z + self.cache[: len(z)]


@pytest.mark.parametrize("outcome", ["folds", "refuses", "fits nothing", "is not to fold"])
def test_the_probes_leave_no_trace(outcome):
    net, loader = overconfident(model=perceptron(4, *[nn.GELU()] * (outcome == "refuses")))
    x = loader.dataset.tensors[0]
    cached = prune.l1_unstructured(net[3], "weight", 0.3).weight
    model, watcher = nn.Sequential(net, Watcher()), Watcher()
    raw = logits_of(net, x)
    net[3].weight = cached
    loader = batches_of(x, draw(raw / (1 if outcome == "fits nothing" else TEMPERATURE)))
    with pytest.raises(ValueError) if outcome == "refuses" else contextlib.nullcontext():
        result = calibrate(model, loader, fold=outcome != "is not to fold", **FOUR)
    torch.testing.assert_close(dict(model[1].named_buffers()), dict(watcher.named_buffers()))
    assert model[1].length == 0
    if outcome == "folds":
        torch.testing.assert_close(net[3].weight, cached.detach() / float(result.temperature))
    else:
        assert net[3].weight is cached


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:Please use quant_min")
def test_a_model_in_training_for_quantisation_is_not_refused_for_dropout():
    from torch.ao import quantization

    model, loader = overconfident()
    model.qconfig = quantization.get_default_qat_qconfig()
    model = quantization.prepare_qat(model)
    model(torch.randn(100, 8))
    assert "dropout" not in refused(model, loader, "(different logits twice|is quantised)", **FOUR)
    with untouched(model):
        calibrate(model, loader, fold=False, **FOUR)
