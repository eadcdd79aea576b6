"""Programs and stored states of earlier releases keep working. `record.py` wrote the files."""

import pkgutil
from pathlib import Path

import pytest
import record
from support import assert_same

FILES = sorted(Path(__file__).parent.glob("*.pt*"))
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


@pytest.fixture(scope="module", params=FILES, ids=lambda path: path.name.split(".")[0])
def release(request):
    return record.load(request.param)


def assert_still(found, released):
    """A dict may have gained keys, after those that it had."""
    if isinstance(released, dict):
        assert list(found)[: len(released)] == list(released)
        found = {key: found[key] for key in released}
    assert_same(found, released)


def test_signatures(release):
    for name, released in release["signatures"].items():
        item = pkgutil.resolve_name(name)
        keywords = record.keywords(item)
        assert set(release.get("keywords", {}).get(name, ())) <= set(keywords), name
        shared = {k: ["KEYWORD_ONLY", repr(v)] for k, v in DEFAULTS.items() if k in keywords}
        now = record.parameters(item) | shared
        assert released.items() <= now.items(), name
        positional = [key for key, (kind, _) in released.items() if kind != "KEYWORD_ONLY"]
        assert list(now)[: len(positional)] == positional, name
        assert all(now[key][1] != record.REQUIRED for key in now.keys() - released)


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
    calls = dict(record.calls())
    for task, values in release["values"].items():
        for name, value in values.items():
            assert_still(record.value(calls[name], task, release["inputs"][task][1]), value)


def test_logged_keys_and_values(release):
    for (task, robust), logged in release.get("logged", {}).items():
        assert_still(record.logged(task, release["inputs"][task][0], robust), logged)
