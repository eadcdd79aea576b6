"""Programs and stored states of earlier releases keep working. `record.py` wrote the files."""

import io
import pickle
import pkgutil
import re
from pathlib import Path

import pytest
import torch

from tests.releases import record
from tests.support import assert_same
from torch_rankece import Calibration, TemperatureScaler

FILES = sorted(Path(__file__).parent.glob("*.pt*"))
# The only values that may differ from the first two releases', by whether the report is the robust
# one: the upper end of the multiscale interval, and the robust p-value. Their studies test them.
BEFORE_IMPROVING = ("cb865d9", "f18ab8b")
IMPROVED = {
    False: r"(val_)?multiscale_ece_high(_class_\d+)?",
    True: r"(val_)?(multiscale_ece_high|pvalue|log10_pvalue)(_class_\d+)?",
}
NEWEST = "3dda77e"  # The other releases are left to the slow tests.
RELEASES = [pytest.param(x, marks=() if NEWEST in x.name else pytest.mark.slow) for x in FILES]


@pytest.fixture(scope="module", params=RELEASES, ids=lambda path: path.name.split(".")[0])
def release(request):
    return record.load(request.param) | {"commit": request.param.name.split(".")[0]}


def assert_still(release, found, released, robust=False):
    """A dict may have gained keys, after those that it had."""
    if isinstance(released, dict):
        assert list(found)[: len(released)] == list(released)
        early = release["commit"] in BEFORE_IMPROVING
        free = [key for key in released if early and re.fullmatch(IMPROVED[robust], key)]
        for key in free:
            assert_improved(key, found, released)
        found, released = (
            {key: x[key] for key in released if key not in free} for x in (found, released)
        )
    assert_same(found, released)


def assert_improved(key, found, released):
    """What still holds of a value that has changed."""
    now, before = found[key], released[key]
    assert (now.shape, now.dtype) == (before.shape, before.dtype)
    assert_same(now.isnan(), before.isnan())
    if "high" in key:
        assert not (now < found[key.replace("_high", "")]).any() and not now.isinf().any()
    elif "log10" in key:
        assert_same(10**now, found[key.replace("log10_", "")])
    else:  # the test has only gained power
        assert not ((now < 0) | (now > before * (1 + 1e-9))).any()


def test_signatures(release):
    defaults = record.shared_defaults()
    assert release.get("defaults", {}).items() <= defaults.items()
    defaults["resolution"] = None  # which is no shared option: a class reads it with `get`
    for name, released in release["signatures"].items():
        item = pkgutil.resolve_name(name)
        keywords = record.keywords(item)
        assert set(release.get("keywords", {}).get(name, ())) <= set(keywords), name
        shared = {k: ["KEYWORD_ONLY", repr(v)] for k, v in defaults.items() if k in keywords}
        now = record.parameters(item)
        now |= {key: value for key, value in shared.items() if key not in now}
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
        assert_still(release, loaded.compute(), value, robust=name.startswith("folds"))
        fed.persistent(True)
        fed.update(*release["inputs"][task][index])
        assert fed.state_dict().keys() == state.keys()
        assert_same(
            *({k: v for k, v in x.items() if "|" not in k} for x in (fed.state_dict(), state))
        )


def test_stored_scalers_load_scale_and_are_written_alike(release):
    for name, (state, logits, scaled) in release.get("scalers", {}).items():
        options, fit, _ = record.SCALERS[name]
        loaded, fitted = TemperatureScaler(**options).eval(), TemperatureScaler(**options)
        loaded.load_state_dict(state)
        assert_same(loaded(logits), scaled)
        fitted.set(fit)
        assert_same(dict(fitted.state_dict()), state)


def test_stored_calibrations_load_and_give_the_same_predictions(release):
    for stored, preds, calibrated in release.get("calibrations", {}).values():
        assert_same(Calibration.from_dict(stored)(preds), calibrated)


def test_pickles_load_and_give_the_same_predictions(release):
    for name, stored in release.get("pickled calibrations", {}).items():
        _, preds, calibrated = release["calibrations"][name]
        assert_same(pickle.loads(stored.numpy().tobytes())(preds), calibrated)
    for name, stored in release.get("pickled modules", {}).items():
        _, preds, calibrated = release["calibrations"][name]
        module = torch.load(io.BytesIO(stored.numpy().tobytes()), weights_only=False)
        assert_same(module(preds), calibrated)
    if "pickled model" in release:
        stored, x, scaled = release["pickled model"]
        model = torch.load(io.BytesIO(stored.numpy().tobytes()), weights_only=False)
        assert_same(model(x), scaled, rtol=1e-5)
        model[1].fold_into(model[0])  # This reads the pickled checksum, and warns if it differs.
        torch.testing.assert_close(model(x), scaled)


def test_values(release):
    calls = dict(record.calls())
    for task, values in release["values"].items():
        for name, value in values.items():
            data = release["inputs"][task][1]
            found = record.value(calls[name], task, data)
            if name == "multiscale_ece_interval":
                estimate = record.value(calls["multiscale_ece"], task, data)
                keys = "multiscale_ece_low", "multiscale_ece_high", "multiscale_ece"
                found, value = (
                    dict(zip(keys, [*ends, estimate], strict=True)) for ends in (found, value)
                )
            assert_still(release, found, value, robust=name == "robust_report")
    for task, value in release.get("groups", {}).items():
        data = release["inputs"][f"{task} in groups"][1]
        assert_still(release, record.group_value(task, data), value)


@pytest.mark.slow
def test_logged_keys_and_values(release):
    def as_released(found, logged):
        """A new key stands among those of its stage, so not after all the released ones."""
        return {key: x for key, x in found.items() if key in logged}

    for (task, robust), logged in release.get("logged", {}).items():
        found = record.logged(task, release["inputs"][task][0], robust)
        assert_still(release, as_released(found, logged), logged, robust)
    for (name, task), logged in release.get("logged with", {}).items():
        data = release["inputs"][f"{task} in groups"][1]
        assert_still(release, as_released(record.logged_with(name, task, data), logged), logged)
