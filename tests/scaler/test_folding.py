"""`fold_into`, against the scaler's own output."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.testing import assert_close

from tests.scaler.test_scaler import fitted
from tests.support import multiclass
from torch_rankece import TemperatureFit, TemperatureScaler
from torch_rankece.functional import fit_temperature

# From the number of outputs, a layer; and the shape of its input.
LAYERS = {
    "linear": (lambda k: nn.Linear(6, k), (5, 6)),
    "1d": (lambda k: nn.Conv1d(6, k, 3), (5, 6, 7)),
    "2d, in groups": (lambda k: nn.Conv2d(6, k, 3, groups=2 - k % 2), (5, 6, 7, 7)),
    "3d": (lambda k: nn.Conv3d(6, k, 1), (2, 6, 3, 3, 3)),
    "transposed 1d": (lambda k: nn.ConvTranspose1d(6, k, 3, stride=2), (5, 6, 7)),
    "transposed 2d, in groups": (
        lambda k: nn.ConvTranspose2d(6, k, 2, groups=2 - k % 2),
        (5, 6, 4, 4),
    ),
    "transposed 3d": (lambda k: nn.ConvTranspose3d(6, k, 2), (2, 6, 3, 3, 3)),
}
VECTOR = [0.5, 1, 2, 4]
# The scaler, and the number of outputs.
TASKS = {
    "one column": (lambda: fitted(2, 1), 1),
    "two columns": (lambda: fitted(2, 1), 2),
    "two binary logits": (lambda: fitted(2, 1, num_labels=1), 2),
    "multiclass": (lambda: fitted(0.5), 4),
    "class shifts": (lambda: fitted(2, VECTOR, num_classes=4), 4),
    "multilabel": (lambda: fitted(VECTOR, VECTOR[::-1], num_labels=4), 4),
}


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("layer", LAYERS)
def test_the_folded_layer_gives_what_the_scaler_gave(layer, task):
    (make, shape), (scaler, outputs) = LAYERS[layer], TASKS[task]
    model, x = nn.Sequential(make(outputs).double(), scaler()).eval(), torch.randn(shape).double()
    expected = model(x)
    model[1].fold_into(model[0])
    assert_close(model[0](x), expected)
    assert_close(model(x), expected)
    with pytest.warns(UserWarning, match="holds no fit"):
        model[1].fold_into(model[0])
    assert_close(model(x), expected)


@pytest.mark.parametrize(("dtype", "rounding"), [(torch.bfloat16, 2**-8), (torch.float16, 2**-11)])
def test_half_precision_rounds_each_weight_once_more(dtype, rounding):
    layer = nn.Linear(64, 4, dtype=dtype)
    exact = layer.weight.double() / 1.7
    fitted(1.7).fold_into(layer)
    assert layer.weight.dtype == layer.bias.dtype == dtype
    assert_close(layer.weight.double(), exact, rtol=rounding, atol=1e-7)


def test_a_shared_weight_stays_as_it_was_and_the_new_one_can_be_trained():
    embedding, head = nn.Embedding(4, 6), nn.Linear(6, 4, bias=False)
    head.weight, before = embedding.weight, embedding.weight.clone()
    with torch.inference_mode():
        fitted(2).fold_into(head)
    assert torch.equal(embedding.weight, before) and torch.equal(head.weight, before / 2)
    head(torch.ones(6)).sum().backward()
    assert head.weight.grad is not None and embedding.weight.grad is None


class Adapted(nn.Linear):
    def forward(self, x):
        return super().forward(x) + x[:, :4]


def sharded():
    layer = nn.Linear(6, 4)
    layer.weight = nn.Parameter(torch.zeros(12))  # as FSDP and ZeRO-3 leave it
    return layer


def huge():
    layer = nn.Linear(6, 4).half()
    nn.init.constant_(layer.weight, 60_000)
    return layer


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: nn.Sequential(nn.Linear(6, 4)), "got a torch.nn.modules.container.Sequential"),
        (lambda: Adapted(6, 4), r"got a \S+test_folding.Adapted.*base_layer"),
        (lambda: nn.Linear(6, 5), "4 classes, but this Linear has 5 outputs"),
        (lambda: nn.Linear(6, 4, bias=False), r"no bias.*torch_rankece.calibrate\(model, loader\)"),
        (lambda: parametrizations.weight_norm(nn.Linear(6, 4)), "parametrised"),
        (lambda: prune.identity(nn.Linear(6, 4), "weight"), "parametrised"),
        (lambda: torch.ao.nn.quantized.dynamic.Linear(6, 4), "quantised"),
        (lambda: nn.Linear(6, 4).to(torch.float8_e4m3fn), "quantised"),
        (sharded, "sharded"),
        (lambda: nn.Linear(6, 4, device="meta"), "not initialised"),
        (huge, "overflow"),
    ],
)
def test_a_refusal_names_its_cause_and_changes_nothing(make, cause):
    layer, scaler = make(), fitted(0.5, VECTOR, num_classes=4)
    before = [(x, x.clone()) for x in layer.parameters()]
    with pytest.raises(ValueError, match=cause):
        scaler.fold_into(layer)
    for now, (parameter, values) in zip(layer.parameters(), before, strict=True):
        assert now is parameter and (now.is_meta or torch.equal(now.float(), values.float()))
    assert scaler.temperature == 0.5 and scaler.shift.tolist() == VECTOR


def test_the_remedies_of_the_refusals_work():
    x, scaler = torch.randn(5, 6), fitted(2, VECTOR, num_classes=4)
    layer = parametrizations.weight_norm(nn.Linear(6, 4))
    expected = scaler(layer(x))
    nn.utils.parametrize.remove_parametrizations(layer, "weight")
    copy.deepcopy(scaler).fold_into(layer)
    assert_close(layer(x), expected)


FOUR = {"task": "multiclass", "num_classes": 4, "from_logits": True}


def saved_and_loaded(fit):
    torch.save(fit, "fit.pt")
    return torch.load("fit.pt", weights_only=True)


@pytest.mark.parametrize(
    ("make", "classes"),
    [
        (lambda x, y: fit_temperature(x, y, **FOUR), 4),
        (lambda x, y: saved_and_loaded(fit_temperature(x, y, **FOUR)), 4),
        (TemperatureFit(**FOUR), 4),
        (lambda x, y: fit_temperature(x[:, 0], y == 0, from_logits=True), 2),
    ],
)
def test_a_hidden_layer_is_refused_where_the_fit_says_its_classes(make, classes):
    scaler, hidden = TemperatureScaler(), nn.Linear(6, 32)
    scaler.set(fit := make(*multiclass(500)))
    before = hidden.weight.clone()
    with pytest.raises(ValueError, match=f"made for {classes} classes, but this Linear has 32"):
        scaler.fold_into(hidden)
    assert torch.equal(hidden.weight, before)
    for outputs in classes, 1:  # A multiple-choice head scores each option with one output.
        head = nn.Linear(6, outputs)
        expected = head.weight / fit["temperature"].float()
        copy.deepcopy(scaler).fold_into(head)
        assert_close(head.weight, expected)


def test_a_head_whose_logits_are_sliced_is_folded_as_the_refusal_advises():
    scaler, head, x = TemperatureScaler().eval(), nn.Linear(6, 8), torch.randn(5, 6)
    scaler.set(fit_temperature(*multiclass(500), **FOUR))
    expected = scaler(head(x)[:, :4])
    with pytest.raises(ValueError, match=r"scaler\.set\(scaler\.state_dict\(\)\)"):
        scaler.fold_into(head)
    scaler.set(scaler.state_dict())
    scaler.fold_into(head)
    assert_close(head(x)[:, :4], expected)


def test_a_binary_fit_of_several_columns_folds_into_all_of_them():
    scaler, head, x = TemperatureScaler().eval(), nn.Linear(6, 3), 5 * torch.randn(500, 6)
    scaler.set(fit_temperature(head(x), (head(x) / 2).sigmoid().bernoulli(), from_logits=True))
    expected = scaler(head(x))
    scaler.fold_into(head)
    assert_close(head(x), expected)


@pytest.mark.slow
def test_an_adapter_is_refused_by_its_full_name_and_folds_once_it_is_merged():
    peft = pytest.importorskip("peft")
    config = peft.LoraConfig(target_modules=["0"], init_lora_weights=False)
    net, x = peft.get_peft_model(nn.Sequential(nn.Linear(6, 4)), config), torch.randn(5, 6)
    expected = net(x) / 2
    with pytest.raises(ValueError, match=r"got a peft\.tuners\.lora\.layer\.Linear.*Merge"):
        fitted(2).fold_into(net.base_model.model[0])
    merged = net.merge_and_unload()
    fitted(2).fold_into(merged[0])
    assert_close(merged(x), expected)
