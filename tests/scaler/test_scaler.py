"""`TemperatureScaler` as a module."""

import copy
import math
import pkgutil

import pytest
import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy
from torch.testing import assert_close

from tests.support import multiclass
from torch_rankece import RankECE, TemperatureScaler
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


def test_a_checkpoint_without_the_scaler_loads_and_leaves_it_as_it_was():
    old = nn.Sequential(nn.Linear(2, 3)).state_dict()
    model = nn.Sequential(nn.Linear(2, 3), fitted(2, 1))
    model.load_state_dict(old)
    model.load_state_dict({"0.bias": torch.zeros(3)}, strict=False)  # as one shard is loaded
    assert (model[1].temperature, model[1].shift) == (2, 1) and len(old) == 2
    with pytest.raises(RuntimeError, match=r"1\.shift"):
        model.load_state_dict({**old, "1.temperature": torch.tensor(2.0)})


def test_class_shifts_and_the_state_of_a_scaler_without_them():
    x, shift = torch.randn(4, 3, 5), torch.tensor([1.0, 0, -1])
    scaler = fitted(2, shift, num_classes=3)
    assert_close(scaler(x), x / 2 + shift[:, None])
    scaler.load_state_dict(fitted(4).state_dict())
    assert_close(scaler(x), x / 4)
    two = TemperatureScaler(num_classes=2).eval()
    two.load_state_dict(fitted(2, 1).state_dict())
    assert_close(two(x[:, :2]), fitted(2, 1)(x[:, :2]))
    with pytest.raises(ValueError, match="Create it with num_classes=3"):
        fitted(2, shift)


@pytest.mark.parametrize(
    "options", [{"num_labels": 2**30}, {"num_classes": 1}, {"num_labels": 2, "num_classes": 2}]
)
def test_sizes_without_a_meaning_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        TemperatureScaler(**options)


def test_a_fit_of_probabilities_applies_to_their_logarithms_or_logits():
    logits, y = multiclass(2000)
    probs, scaler = logits.softmax(1), TemperatureScaler().eval()
    scaler.set(fit := fit_temperature(probs, y, task="multiclass", num_classes=4))
    assert cross_entropy(scaler(probs.log()), y) == pytest.approx(
        fit["scaled_log_loss"].item(), 1e-5
    )
    z, hit = probs[:, 0].double(), (y == 0).double()
    scaler.set(fit := fit_temperature(z, hit))
    loss = binary_cross_entropy_with_logits(scaler(z.logit()), hit)
    assert loss == pytest.approx(fit["scaled_log_loss"].item(), 1e-5)


@pytest.mark.parametrize("how", ["to_empty", "moved", "assign", "reset_parameters"])
def test_on_the_meta_device_it_becomes_the_identity(how):
    with torch.device("cpu" if how == "moved" else "meta"):
        model = copy.deepcopy(nn.Sequential(nn.Linear(2, 3), TemperatureScaler(num_labels=3)))
    if how == "assign":
        model.load_state_dict(nn.Sequential(nn.Linear(2, 3)).state_dict(), assign=True)
    else:
        model.to("meta").bfloat16().to_empty(device="cpu")
    if how == "reset_parameters":
        model[1].temperature.fill_(7)
        model[1].reset_parameters()
    assert_close(model[1].state_dict(), TemperatureScaler(num_labels=3).state_dict())
    assert type(model[1].shift) is torch.Tensor


@pytest.mark.slow
def test_hugging_faces_loader_gives_the_identity_or_the_saved_fit(tmp_path):
    transformers = pytest.importorskip("transformers")

    class Scaled(transformers.BertForSequenceClassification):
        def __init__(self, config):
            super().__init__(config)
            self.scaler = TemperatureScaler()
            self.post_init()

    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "vocab_size": 30}
    plain = transformers.BertForSequenceClassification(transformers.BertConfig(**sizes))
    plain.save_pretrained(tmp_path / "plain")
    model = Scaled.from_pretrained(tmp_path / "plain")
    assert (model.scaler.temperature, model.scaler.shift) == (1, 0)
    model.scaler.set({"temperature": 2, "shift": 1})
    model.save_pretrained(tmp_path / "scaled", max_shard_size=600)
    assert_close(Scaled.from_pretrained(tmp_path / "scaled").state_dict(), model.state_dict())


@pytest.mark.parametrize("kind", [TemperatureScaler, RankECE])
def test_deepspeed_loads_by_keyword(kind):
    source, module = fitted() if kind is TemperatureScaler else RankECE(), kind()
    if kind is RankECE:
        source.persistent(True)
        source.update([0.2, 0.7], [0, 1])
        module.persistent(True)
    lists = {"missing_keys": [], "unexpected_keys": [], "error_msgs": []}
    module._load_from_state_dict(
        state_dict=dict(source.state_dict()), prefix="", local_metadata={}, strict=True, **lists
    )
    assert_close(module.state_dict(), source.state_dict())
    assert not any(lists.values())


def test_a_scaler_that_an_earlier_release_pickled_still_scales():
    buffers = {"temperature": torch.tensor(2.0), "shift": torch.tensor(0.0)}
    state = vars(nn.Module().eval()) | {"_buffers": buffers, "num_labels": None, "class_dim": None}
    scaler = object.__new__(pkgutil.resolve_name("torch_rankece._scaler:TemperatureScaler"))
    scaler.__setstate__(state | {"_paused": False, "_called": True})
    assert_close(scaler.double()(torch.ones(1, 3).double()), torch.full((1, 3), 0.5).double())
