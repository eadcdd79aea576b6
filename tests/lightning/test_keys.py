"""The key rms_ece, the task "confidence", and keys that the callback does not offer."""

import pytest
import pytorch_lightning
import torch

from tests.lightning.models import QUIET, TASK, Steps, in_batches, loader, validated
from tests.support import ROOT, assert_same, binary, multiclass, python
from torch_rankece import CalibrationCallback, CalibrationDiagnosis
from torch_rankece.functional import calibration_diagnosis, calibration_report, multiscale_ece

LOGITS, Y = multiclass(600)
GROUPS = {"group_by": "site", "group_names": [0, 1]}
EACH_CLASS = {"mode": "classwise", "average": None}
OPTIONS = [{}, {"robust": True}, {"mode": "classwise"}, EACH_CLASS, GROUPS]


def logged(logits=2 * LOGITS, **options):
    batches = in_batches(200, logits=logits, target=Y, site=torch.arange(600) % 2)
    return validated(lambda net, batch: batch, batches, **options)[0]


def roots(found):
    return {key: x for key, x in found.items() if key.startswith("rms_ece")}


@pytest.mark.parametrize("options", OPTIONS)
def test_rms_ece_is_logged_by_default_and_alone(options):
    every = logged(**options)
    squares = {key: every[key.replace("rms", "multiscale")] for key in roots(every)}
    assert len(squares) == (4 if options is EACH_CLASS else 1) and min(squares.values()) > 0
    assert_same(roots(every), {key: x.sqrt() for key, x in squares.items()})
    assert_same(logged(keys=["rms_ece"], **options), roots(every))


def test_rms_ece_is_the_root_of_the_functions_estimate():
    estimate = multiscale_ece(2 * LOGITS, Y, from_logits=True, **TASK)
    assert_same(logged(keys=["rms_ece"]), {"rms_ece": estimate.sqrt()})


@pytest.mark.parametrize("options", OPTIONS)
def test_rms_ece_is_nan_in_a_diverged_epoch(options):
    found = logged(LOGITS * torch.nan, keys=["rms_ece"], **options)
    assert len(found) == (4 if options is EACH_CLASS else 1)
    assert found.keys() == roots(found).keys() and all(x.isnan() for x in found.values())


@pytest.mark.parametrize(
    "options", [{}, {"robust": True}, {"temperature": True, "figures": True, **GROUPS}]
)
def test_a_confidence_task_logs_what_a_binary_one_does(options):
    confidence, is_right = binary(600)
    batches = in_batches(200, probs=confidence, target=is_right.bool(), site=torch.arange(600) % 2)
    found, as_binary = (
        validated(lambda net, batch: batch, batches, task=task, num_classes=None, **options)
        for task in ("confidence", "binary")
    )
    assert_same(found[0], as_binary[0])
    assert_same(found[0]["bias"], calibration_report(confidence, is_right)["bias"], 1e-6)
    assert not found[1]


def test_the_summary_of_a_confidence_task_speaks_of_overconfidence(capsys):
    confidence, is_right = binary(2000, power=2)
    batches = in_batches(500, probs=confidence, target=is_right)
    validated(lambda net, batch: batch, batches, task="confidence", num_classes=None, summary=True)
    assert "overconfident" in capsys.readouterr().out


def test_two_callbacks_with_other_keys_share_a_trainer_of_the_older_namespace():
    class Older(Steps, pytorch_lightning.LightningModule):
        pass

    callbacks = [CalibrationCallback(**TASK, keys=[key]) for key in ("bias", "rms_ece")]
    run = pytorch_lightning.Trainer(callbacks=callbacks, **QUIET)
    run.validate(Older(), loader(), verbose=False)
    assert run.callback_metrics.keys() == {"val_bias", "val_rms_ece"}


def test_the_slope_is_refused_with_advice_that_works():
    with pytest.raises(ValueError, match=r"got \['slope'\].*CalibrationDiagnosis"):
        CalibrationCallback(keys=["slope"])
    found = CalibrationDiagnosis()(*binary(600))
    assert_same(found["slope"], calibration_diagnosis(*binary(600))["slope"])
    assert logged(keys=["temperature"], temperature=True).keys() == {"temperature"}
    assert logged(keys=["group_pvalue"], **GROUPS).keys() == {"group_pvalue"}


@pytest.mark.slow
def test_the_pages_curves_are_those_of_a_real_run(tmp_path, monkeypatch):
    pd = pytest.importorskip("pandas")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    python(ROOT / "examples/validation_curves.py", "--out", tmp_path)
    run = pd.read_csv(next(tmp_path.rglob("metrics.csv")))
    assert (tmp_path / "validation_curves.png").exists() and set(run["val_n"]) == {1000}
    assert 9 <= run["val_bias"].gt(0).idxmax() <= 11 and run["val_rank_ece"].min() < 0
    rejections = (run[f"val_pvalue{x}"].lt(0.05).sum() for x in ("", "_asymptotic", "_finite"))
    assert next(rejections) > next(rejections) > next(rejections)


def test_the_state_key_is_that_of_earlier_releases():
    callback = CalibrationCallback(keys=["bias"], stages=["val"])
    assert callback.state_key == "CalibrationCallback('{stage}_{key}', ('val',), ('bias',))"
