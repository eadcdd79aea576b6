"""A `Calibration` is applied, stored and read back."""

import io
import json
import math
import pickle
from functools import cache

import numpy as np
import pytest
import torch
from torch import nn

from benchmarks.performance.pretend_device import CPU, accelerator
from tests.scaler.test_exports import EXPORTS
from tests.support import binary, multiclass
from torch_rankece import Calibration, TemperatureScaler
from torch_rankece.functional import fit_calibration, reliability_table

LOGITS, CLASSES = multiclass(600)
FOUR = {"task": "multiclass", "num_classes": 4}
PIXELS = LOGITS.view(20, 5, 6, 4)
ROUNDED = (20 * LOGITS.softmax(1)).round()
VOTES = ROUNDED / ROUNDED.sum(1, keepdim=True)
SPLINE = {"method": "spline"}
CASES = {
    "binary spline": (*binary(600, levels=10), SPLINE),
    "confidence": (*binary(600), {"task": "confidence", "method": "temperature_shift"}),
    "two columns, spline": (
        VOTES[:, :1] * torch.tensor([-1, 1]) + torch.tensor([1, 0]),
        CLASSES == 0,
        SPLINE,
    ),
    "spline": (VOTES, CLASSES, FOUR | SPLINE),
    "matrix, spline": (
        LOGITS @ (torch.eye(4) + 0.7 * torch.eye(4).roll(1, 1)),
        CLASSES,
        FOUR | SPLINE | {"from_logits": True},
    ),
    "pixels, spline": (
        PIXELS.movedim(3, 1),
        CLASSES.view(20, 5, 6),
        FOUR | SPLINE | {"from_logits": True},
    ),
    "binary": (*binary(600, levels=10), {"method": "temperature_shift"}),
    "two columns": (LOGITS[:, :2], CLASSES == 1, {"method": "shift", "from_logits": True}),
    "none": (LOGITS.softmax(1), CLASSES, FOUR | {"method": "none"}),
    "matrix": (LOGITS.softmax(1), CLASSES, FOUR | {"method": "matrix"}),
    "pixels": (PIXELS.movedim(3, 1), CLASSES.view(20, 5, 6), FOUR | {"from_logits": True}),
    "last": (PIXELS, CLASSES.view(20, 5, 6), FOUR | {"from_logits": True, "class_dim": -1}),
    "multilabel": (
        LOGITS.sigmoid(),
        LOGITS.roll(1, 1) + LOGITS > 1,
        {"task": "multilabel", "num_labels": 4},
    ),
}
# This is format 1, which every later release must read.
STORED = """{"format_version": 1, "task": "binary", "from_logits": false, "class_dim": null,
"method": "temperature_shift", "temperature": 2.0, "shift": -1.0, "matrix": null,
"floor": [0.05, 0.1], "held_out": true, "changed": 0.25, "notes": [], "folded_into": null,
"before": {"log_loss": 0.7, "multiscale_ece": 0.01, "ece": 0.1, "accuracy": 0.7},
"after": {"log_loss": 0.6, "multiscale_ece": null, "ece": 0.01, "accuracy": 0.75}}"""


@cache
def fitted(case):
    preds, target, options = CASES[case]
    return fit_calibration(preds, target, **options), preds


@pytest.mark.parametrize("case", CASES)
def test_it_survives_json_and_pickle(case):
    result, preds = fitted(case)
    text = json.dumps(result.to_dict(), allow_nan=False)
    for again in Calibration.from_dict(json.loads(text)), pickle.loads(pickle.dumps(result)):
        assert again.to_dict()["format_version"] == 1 + (result.method == "spline")
        assert again == result and str(again) == str(result)
        assert torch.equal(again(preds), result(preds))


@pytest.mark.parametrize("case", CASES)
def test_it_keeps_the_shape_the_dtype_and_the_device(case):
    result, preds = fitted(case)
    before = preds.clone()
    for given in preds, preds.double(), preds.half():
        assert (result(given).shape, result(given).dtype) == (given.shape, given.dtype)
    assert torch.equal(result(preds.numpy()), result(preds)) and torch.equal(preds, before)
    with accelerator(CPU) as device:
        there = result(preds.to(device))
    torch.testing.assert_close(there.hidden, result(preds))


def test_the_stored_format_means_what_it_says():
    result = Calibration.from_dict(json.loads(STORED))
    expected = (torch.tensor([0.1, 0.01, 0.5, 0.95]).logit() / 2 - 1).sigmoid()
    torch.testing.assert_close(result(torch.tensor([0, 0.01, 0.5, 1])), expected)
    assert math.isnan(result.after["multiscale_ece"]) and result.to_dict() == json.loads(STORED)


@pytest.mark.parametrize("case", ["binary spline", "confidence", "matrix", "multilabel"])
def test_a_damaged_entry_is_refused_by_its_name(case):
    stored = fitted(case)[0].to_dict()
    for name in stored:
        without = {key: x for key, x in stored.items() if key != name}
        is_needed = name in json.loads(STORED) or name == "spline"
        for damaged in [without] * is_needed + [stored | {name: [[math.nan]]}]:
            with pytest.raises(ValueError, match=f"'{name}'"):
                Calibration.from_dict(damaged)


def test_other_dicts_that_are_refused():
    stored = json.loads(STORED)
    for change, message in (
        ({"format_version": 3}, "format_version 3.*Upgrade"),
        ({"method": "spline"}, "'method' must be"),
        ({"temperature": -1.0}, "'temperature' must be positive"),
        ({"method": "shift"}, "contradicts"),
    ):
        with pytest.raises(ValueError, match=message):
            Calibration.from_dict(stored | change)
    with pytest.raises(ValueError, match=r"json\.loads"):
        Calibration.from_dict(STORED)
    with pytest.raises(TypeError, match="from_dict"):
        Calibration(stored)


def test_predictions_of_another_kind_are_refused():
    result, _ = fitted("matrix")
    with pytest.raises(ValueError, match="fitted to probabilities"):
        result(LOGITS)
    with pytest.raises(ValueError, match="4 columns"):
        result(LOGITS[:, :3].softmax(1))


def test_it_cannot_be_changed():
    result, preds = fitted("binary")
    expected = result(preds)
    result.temperature.mul_(2), result.shift.add_(1), result.after.clear()
    with pytest.raises(AttributeError):
        result.temperature = 2
    assert torch.equal(result(preds), expected) and result.after


def test_version_2_means_what_it_says():
    spline = {"knots": [-1.0, 2.0], "slopes": [0.5, 2.0, 0.25], "offset": 0.1}
    change = {"format_version": 2, "method": "spline", "spline": spline, "floor_is_bound": True}
    stored = json.loads(STORED) | change
    p = torch.tensor([0, 0.01, 0.5, 0.9, 0.99, 1], dtype=torch.float64)
    u = p.clamp(0.1, 0.95).logit() / 2 - 1
    expected = 0.1 + torch.where(u < -1, -2 + (u + 1) / 2, 2 * u)
    torch.testing.assert_close(Calibration.from_dict(stored)(p), expected.sigmoid())
    for damage in {"knots": [2.0, -1.0]}, {"slopes": [1, 0, 1]}, {"slopes": [1]}, {"offset": None}:
        with pytest.raises(ValueError, match=f"'{next(iter(damage))}'"):
            Calibration.from_dict(stored | {"spline": spline | damage})


def test_it_loads_from_a_checkpoint_once_its_class_is_allowed():
    result, _ = fitted("spline")
    torch.save({"calibration": result}, file := io.BytesIO())
    with torch.serialization.safe_globals([Calibration]):
        assert torch.load(io.BytesIO(file.getvalue()), weights_only=True)["calibration"] == result


@pytest.mark.parametrize(("case", "part"), [("matrix", "matrix"), ("binary spline", "spline")])
def test_a_scaler_refuses_what_it_would_drop(case, part):
    with pytest.raises(ValueError, match=f"has a {part}.*as_module"):
        TemperatureScaler(num_classes=4).set(fitted(case)[0].to_dict())


def test_a_temperature_alone_applies_to_any_number_of_classes():
    result = fit_calibration(LOGITS, CLASSES, method="temperature", from_logits=True, **FOUR)
    for logits in LOGITS[:, :2], LOGITS.repeat(1, 3), LOGITS[0, :3]:
        torch.testing.assert_close(result(logits), logits / float(result.temperature))


@pytest.mark.parametrize("case", CASES)
def test_the_module_is_the_result_in_any_mode_and_precision(case):
    result, preds = fitted(case)
    model = nn.Sequential(nn.Identity(), result.as_module())
    assert not list(model.parameters()) and list(model.buffers())
    for dtype in torch.bfloat16, torch.float16, torch.float32, torch.float64:
        model.to(dtype).train(dtype == torch.float16)
        assert torch.equal(model(preds.to(dtype)), result(preds.to(dtype)))
    with torch.autocast("cpu"):
        there = model(preds)
    assert torch.equal(there, result(preds))
    assert model.to("meta")(preds.to("meta")).shape == preds.shape


def test_the_module_is_stored_under_names_that_never_change():
    result, preds = fitted("spline")
    module = result.as_module()
    assert b"torch_rankece._fit.module\nCalibrationModule" in pickle.dumps(module, 2)
    assert list(module.state_dict()) == ["temperature", "shift", "floor", "knots", "slopes"]
    settings = (
        "is_identity from_logits is_distribution class_dim floor_is_bound columns matrix offset"
    )
    assert vars(module).keys() - vars(nn.Module()).keys() == set(settings.split())
    emptied = result.as_module().to("meta").to_empty(device="cpu")
    emptied.load_state_dict(module.state_dict())
    for again in pickle.loads(pickle.dumps(module)), emptied:
        assert torch.equal(again(preds), result(preds))
    with pytest.raises(RuntimeError, match="Unexpected key"):
        fitted("none")[0].as_module().load_state_dict(
            fitted("confidence")[0].as_module().state_dict()
        )
    expected = result(preds)
    module.temperature.mul_(2)
    assert torch.equal(result(preds), expected)


def test_the_module_refuses_what_the_result_refuses_and_a_folded_result_has_none():
    result, _ = fitted("matrix")
    with pytest.raises(ValueError, match="fitted to probabilities"):
        result.as_module()(LOGITS)
    with pytest.raises(ValueError, match=r"output\.logits"):
        result.as_module()({"logits": LOGITS})
    with pytest.raises(ValueError, match="apply it twice"):
        Calibration.from_dict(result.to_dict() | {"folded_into": "head"}).as_module()


@pytest.mark.slow
@pytest.mark.filterwarnings("error::torch.jit.TracerWarning")
@pytest.mark.parametrize("export", [x for x in EXPORTS if x != "fx"])
@pytest.mark.parametrize("case", ["none", "multilabel", *(x for x in CASES if "spline" in x)])
def test_the_module_survives_every_exporter(case, export):
    torch.compiler.reset()
    result, preds = fitted(case)
    first, second = preds.chunk(2)
    if case == "matrix, spline":
        assert result.matrix is not None
        second = second.clone()
        second[:4, 0] = torch.tensor([-math.inf, math.inf, -9999, 200])
    exported = EXPORTS[export](nn.Sequential(result.as_module()).eval(), first)
    torch.testing.assert_close(exported(second), result(second))


def drawn(result):
    _, ax = result.plot()
    lines = {x.get_label(): x.get_xydata() for x in ax.lines if not x.get_label().startswith("_")}
    return ax, lines


def points(rows):
    return [[row["predicted"], row["observed"]] for row in rows]


def test_the_plot_shows_the_given_and_the_held_out_predictions():
    pytest.importorskip("matplotlib")
    p, y = binary(5000, power=2.5)
    result = Calibration.from_dict(json.loads(json.dumps(fit_calibration(p, y).to_dict())))
    before, after = drawn(result)[1].values()
    assert before == pytest.approx(np.array(points(reliability_table(p, y))), abs=1e-3)
    counts = [row["n"] for row in result.to_dict()["bins"]["after"]]
    assert np.average(abs(np.diff(after)[:, 0]), weights=counts) == pytest.approx(
        result.after["ece"], abs=0.005
    )
    assert result.after["ece"] < 0.03 and len(json.dumps(result.to_dict())) < 10_000
    with pytest.raises(ValueError, match="without the bins"):
        Calibration.from_dict(json.loads(STORED)).plot()


def test_the_plot_of_several_labels_shows_the_worst():
    pytest.importorskip("matplotlib")
    p = torch.rand(1000, 3)
    y, weight = (p ** torch.tensor([1, 1, 3])).bernoulli(), torch.tensor([0, 1, 1]).expand(1000, 3)
    ax, lines = drawn(fit_calibration(p, y, sample_weight=weight, task="multilabel", num_labels=3))
    assert ax.get_title().endswith("label 2") and list(lines) == ["Before", "After, held out"]
    expected = np.array(points(reliability_table(p[:, 2], y[:, 2])))
    assert lines["Before"] == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_a_saved_module_takes_other_shapes_and_passes_gradients():
    result, preds = fitted("pixels, spline")
    module, other = result.as_module(), preds[:3, :, :2]
    shapes = ({0: torch.export.Dim("batch"), 2: torch.export.Dim("height")},)
    program = torch.export.export(module, (preds.contiguous(),), dynamic_shapes=shapes)
    torch.export.save(program, "module.pt2")
    torch.jit.script(module).save("module.pt")
    for again in torch.export.load("module.pt2").module(), torch.jit.load("module.pt"):
        torch.testing.assert_close(again(other), result(other))
    assert torch.autograd.gradcheck(module, other[:1].double().requires_grad_())
