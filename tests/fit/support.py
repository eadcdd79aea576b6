"""Data for a model that is too sure, and a check that a model is untouched."""

from contextlib import contextmanager

import pytest
import torch
from torch.distributions import Categorical
from torch.utils.data import DataLoader, TensorDataset

from tests.fit.models import logits_of, perceptron
from torch_rankece import calibrate

FOUR = {"task": "multiclass", "num_classes": 4}
TEMPERATURE = 2.3


def draw(logits, class_dim=1):
    return Categorical(logits=logits.movedim(class_dim, -1)).sample()


def overconfident(n=2000, model=None, shift=0.0):
    """Return a model, and a loader of labels that are drawn from its logits over `TEMPERATURE`."""
    model, x = model or perceptron(), torch.randn(n, 8)
    y = draw(logits_of(model, x) / TEMPERATURE + shift)
    return model.train(), DataLoader(TensorDataset(x, y), 128)


def weights(model):
    return {name: x.clone() for name, x in model.state_dict().items() if torch.is_tensor(x)}


def batches_of(inputs, target):
    if not isinstance(inputs, dict):
        return list(zip(inputs.chunk(4), target.chunk(4), strict=True))
    columns = inputs | {"labels": target}
    return [{key: x.chunk(4)[i] for key, x in columns.items()} for i in range(4)]


def classes(count):
    return {"task": "multiclass", "num_classes": count}


@contextmanager
def untouched(model):
    """Assert that the block leaves the model's weights, buffers, modes and hooks as they were."""

    def tensors():
        return weights(model) | {name: x.clone() for name, x in model.named_buffers()}

    def settings():
        return [(x.training, len(x._forward_hooks)) for x in model.modules()]

    before, modes = tensors(), settings()
    yield
    torch.testing.assert_close(tensors(), before, rtol=0, atol=0)
    assert settings() == modes


def refused(model, loader, cause, **options):
    """Assert a refusal that names this cause and the way out, and that leaves no trace."""
    with untouched(model), pytest.raises(ValueError, match=f"{cause}.*as_module") as raised:
        calibrate(model, loader, **options)
    return str(raised.value)
