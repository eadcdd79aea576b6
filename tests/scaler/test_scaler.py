"""`TemperatureScaler` as a module."""

import math

import pytest
import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy
from torch.testing import assert_close

from tests.support import multiclass
from torch_rankece import TemperatureScaler
from torch_rankece.functional import fit_temperature


def fitted(temperature=2.0, shift=0.0, **options):
    scaler = TemperatureScaler(**options).eval()
    scaler.set({"temperature": temperature, "shift": shift})
    return scaler


def test_it_is_the_identity_in_training_and_has_no_parameters():
    logits, scaler = torch.randn(5, 3), fitted().train()
    assert scaler(logits) is logits and not list(scaler.parameters())
    assert list(scaler.state_dict()) == ["temperature", "shift"]


@pytest.mark.parametrize("shape", [(300,), (300, 1), (100, 3), (20, 1, 3, 5)])
def test_binary_logits_get_the_fitted_loss(shape):
    x = 4 * torch.randn(shape)
    y, scaler = torch.bernoulli((x / 2 - 1).sigmoid()), TemperatureScaler().eval()
    scaler.set(fit := fit_temperature(x, y, from_logits=True))
    assert binary_cross_entropy_with_logits(scaler(x), y) == pytest.approx(
        fit["scaled_log_loss"].item(), 1e-5
    )


@pytest.mark.parametrize("class_dim", [None, -1])
def test_the_shift_of_two_columns_does_not_cancel(class_dim):
    x = 3 * torch.randn(100, 2, 5)
    y = torch.bernoulli((x[:, 1] - x[:, 0] - 2).sigmoid()).long()
    given, scaler = x.movedim(1, class_dim or 1), TemperatureScaler(class_dim=class_dim).eval()
    scaler.set(fit := fit_temperature(given, y, from_logits=True, class_dim=class_dim))
    loss = cross_entropy(scaler(given).movedim(class_dim or 1, 1), y)
    assert fit["shift"] < -1 and loss == pytest.approx(fit["scaled_log_loss"].item(), 1e-5)


def test_one_label_shifts_every_logit():
    x = torch.randn(4, 2)
    assert_close(fitted(2, 1, num_labels=1)(x), x / 2 + 1)


@pytest.mark.parametrize(("class_dim", "shape"), [(None, (4, 3)), (1, (4, 3, 3)), (-1, (4, 3, 3))])
def test_each_label_gets_its_own_pair(class_dim, shape):
    x, t, s = torch.randn(shape), torch.tensor([1.0, 2, 4]), torch.tensor([0.0, 1, -1])
    scaler, dim = fitted(t, s, num_labels=3, class_dim=class_dim), class_dim or 1
    assert_close(scaler(x).movedim(dim, -1), x.movedim(dim, -1) / t + s)
    with pytest.raises(ValueError, match="3 labels"):
        scaler(torch.randn(4, 1))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_rounds_neither_the_buffers_nor_the_top_class(dtype):
    logits = (multiclass(5000)[0] / 20 + 3.9).to(dtype)
    scaler = nn.Sequential(fitted(1.9001)).to(dtype)
    assert scaler[0].temperature == torch.tensor(1.9001)
    assert_close(scaler(logits), logits.float() / 1.9001)
    assert torch.equal(scaler(logits).argmax(1), logits.argmax(1))
    assert scaler.double()[0].temperature.dtype == torch.float64


@pytest.mark.parametrize(
    ("fit", "cause"),
    [
        ({"temperature": 3.0}, "'shift'"),
        (3.0, "dict"),
        ({"temperature": math.nan, "shift": 0}, "positive and finite"),
        ({"temperature": 0, "shift": 0}, "positive and finite"),
        ({"temperature": 3, "shift": math.inf}, "positive and finite"),
        ({"temperature": [1, 2], "shift": [0, 0]}, "num_labels=2"),
    ],
)
def test_a_refused_fit_changes_nothing(fit, cause):
    scaler = fitted(2, 1)
    with pytest.raises(ValueError, match=cause):
        scaler.set(fit)
    assert (scaler.temperature, scaler.shift) == (2, 1)


def test_a_checkpoint_from_before_the_scaler_loads_with_the_identity():
    old = nn.Sequential(nn.Linear(2, 3)).state_dict()
    model = nn.Sequential(nn.Linear(2, 3), fitted(2, 1))
    model.load_state_dict(old)
    assert (model[1].temperature, model[1].shift) == (1, 0) and len(old) == 2
    with pytest.raises(RuntimeError, match=r"1\.shift"):
        model.load_state_dict({**old, "1.temperature": torch.tensor(2.0)})


def test_it_survives_export_with_dynamic_shapes(tmp_path):
    model = nn.Sequential(nn.Linear(4, 3), fitted(2.5)).eval()
    shapes = ({0: torch.export.Dim("batch"), 1: torch.export.Dim("tokens")},)
    program = torch.export.export(model, (torch.randn(5, 7, 4),), dynamic_shapes=shapes)
    torch.export.save(program, tmp_path / "model.pt2")
    x = torch.randn(3, 2, 4)
    assert_close(torch.export.load(tmp_path / "model.pt2").module()(x), model[0](x) / 2.5)
