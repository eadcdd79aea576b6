"""Programs and stored states of earlier releases keep working. `record.py` wrote the files."""

import inspect
import pkgutil
import typing
from pathlib import Path

import pytest
import record
import torch
from support import assert_same

from torch_rankece import functional

FILES = sorted(Path(__file__).parent.glob("*.pt"))
# The defaults of the shared options, which a signature may leave to `**options`.
DEFAULTS = {
    "task": "binary",
    "num_classes": None,
    "num_labels": None,
    "mode": "confidence",
    "average": "macro",
    "from_logits": False,
    "ignore_index": None,
    "validate_args": True,
    "resolution": None,
}


@pytest.fixture(scope="module", params=FILES, ids=lambda path: path.stem)
def release(request):
    return torch.load(request.param, weights_only=True)


def assert_still(found, released):
    """A dict may have gained keys, after those that it had."""
    if isinstance(released, dict):
        assert list(found)[: len(released)] == list(released)
        found = {key: found[key] for key in released}
    assert_same(found, released)


def unpacked(item):
    """The names that `**options: Unpack[...]` declares."""
    last = list(inspect.signature(item).parameters.values())[-1]
    declared = typing.get_args(last.annotation) if last.kind == last.VAR_KEYWORD else ()
    return typing.get_type_hints(declared[0]) if declared else {}


def test_signatures(release):
    for name, released in release["signatures"].items():
        item = pkgutil.resolve_name(name)
        shared = {k: ["KEYWORD_ONLY", repr(v)] for k, v in DEFAULTS.items() if k in unpacked(item)}
        now = record.parameters(item) | shared
        assert released.items() <= now.items(), name
        positional = [key for key, (kind, _) in released.items() if kind != "KEYWORD_ONLY"]
        assert list(now)[: len(positional)] == positional, name
        assert all(now[key][1] != repr(inspect.Parameter.empty) for key in now.keys() - released)


def test_stored_states_load_and_are_written_alike(release):
    makers = dict(record.makers())
    for (name, index), (state, value) in release["states"].items():
        task, make = makers[name]
        loaded, fed = make(), make()
        loaded.load_state_dict(state)
        assert_still(loaded.compute(), value)
        fed.persistent(True)
        fed.update(*release["inputs"][task][index])
        assert fed.state_dict().keys() == state.keys()
        assert_same(
            *({k: v for k, v in x.items() if "|" not in k} for x in (fed.state_dict(), state))
        )


def test_values(release):
    for task, values in release["values"].items():
        for name, value in values.items():
            found = getattr(functional, name)(*release["inputs"][task][1], **record.TASKS[task])
            assert_still(found, value)
