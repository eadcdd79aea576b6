"""The callback's groups, named classes, summary and progress bar, in a real Trainer."""

import csv
import math

import lightning.pytorch as pl
import pytest
import torch
from lightning.pytorch import loggers
from torch.utils.data import DataLoader

from tests.lightning.models import TASK, Model, expected, loader, logged, trainer
from tests.support import assert_same, multiclass, without_the_call
from torch_rankece import CalibrationCallback
from torch_rankece.functional import calibration_summary, group_report

ODD = ["a/b", "../x", "$x$", "Zürich", "two\nlines", ""]
LOGGED = ["a_b", ".._x", "_x_", "Zürich", "two_lines", ""]
LOGITS, Y = multiclass(203)
INDEX = torch.arange(203) % 6


class Keyed(pl.LightningModule):
    def validation_step(self, batch):
        return {"logits": batch["x"], "site": batch["index"]}


def tuples(logits=LOGITS):
    return DataLoader([(x, y, ODD[i]) for x, y, i in zip(logits, Y, INDEX, strict=True)], 16)


def with_target():
    return Model(lambda logits, y: {"logits": logits, "target": y})


def by_group(**options):
    found = group_report(LOGITS, Y, INDEX, group_names=LOGGED, **TASK, from_logits=True, **options)
    return {f"val_{key}": value for key, value in found.items()}


def grouping(group_by=2, **options):
    return CalibrationCallback(**TASK, group_by=group_by, group_names=ODD, **options)


@pytest.mark.parametrize("group_by", [2, "name", "site"])
def test_groups_come_from_a_position_the_batch_or_the_step(group_by):
    rows = [
        {"x": x, "y": y, "name": ODD[i], "index": i}
        for x, y, i in zip(LOGITS, Y, INDEX, strict=True)
    ]
    run = trainer(grouping(group_by))
    run.validate(
        *((with_target(), tuples()) if group_by == 2 else (Keyed(), DataLoader(rows, 16))),
        verbose=False,
    )
    assert_same(logged(run), expected() | by_group())


def test_keys_select_the_groups_keys_and_prog_bar_takes_a_list():
    run = trainer(
        grouping(keys=["bias", "n", "group_pvalue"], prog_bar=["bias", "group_pvalue"], robust=True)
    )
    run.validate(with_target(), tuples(), verbose=False)
    wanted = {
        k: x
        for k, x in by_group(robust=True).items()
        if k.startswith(("val_bias", "val_n_", "val_group_p"))
    }
    assert_same({k: x for k, x in logged(run).items() if "group" in k}, wanted)
    assert set(run.progress_bar_metrics) == {"val_bias", "val_group_pvalue"}
    run = trainer(grouping(keys=["group_multiscale_ece"]))
    run.validate(with_target(), tuples(), verbose=False)
    assert_same(logged(run), {"val_group_multiscale_ece": by_group()["val_group_multiscale_ece"]})


def test_nan_is_logged_for_every_key(capsys):
    run = trainer(grouping(summary=True))
    with pytest.warns(UserWarning, match="NaN") as caught:
        run.validate(with_target(), tuples(LOGITS * math.nan), verbose=False)
    assert (
        logged(run).keys() == (expected() | by_group()).keys() and "NaN" in capsys.readouterr().out
    )
    assert all(x.isnan() for x in logged(run).values())
    assert sum("NaN" in str(x.message) for x in caught) == 1


@pytest.mark.slow
def test_names_break_no_logger_and_no_file_name(tmp_path):
    pytest.importorskip("mlflow")
    folder = tmp_path / "logs"
    every = [
        loggers.CSVLogger(folder / "csv"),
        loggers.TensorBoardLogger(folder / "board"),
        loggers.MLFlowLogger(tracking_uri=(folder / "runs").as_uri()),
    ]
    callback = grouping(
        figures=True, keys=["n"], mode="classwise", class_names=["$\\bad{", "$x^^$", "$\\a$", "$_$"]
    )
    trainer(callback, logger=every).validate(with_target(), tuples(), verbose=False)
    with open(f"{every[0].log_dir}/metrics.csv", encoding="utf-8") as file:
        (row,) = csv.DictReader(file)
    assert [float(row[f"val_n_group_{name}"]) for name in LOGGED] == INDEX.bincount().tolist()
    assert every[2].experiment.get_run(every[2].run_id).data.metrics["val_n_group_.._x"] == 34
    assert len(list(folder.rglob("val_groups_step_0.png"))) == 2
    assert list(tmp_path.iterdir()) == [folder]


def test_class_names_replace_the_index():
    options = {"mode": "classwise", "average": None}
    run = trainer(CalibrationCallback(**TASK, **options, class_names=ODD[:4]))
    run.validate(Model(), loader(), verbose=False)
    by_class = {
        f"{key}_class_{name}": x[i]
        for key, x in expected(**options).items()
        for i, name in enumerate(LOGGED[:4])
    }
    assert_same(logged(run), by_class)
    assert "val_pvalue_adjusted_class_a_b" in by_class


def test_the_summary_is_printed_once_for_the_last_validation(capsys):
    run = trainer(CalibrationCallback(**TASK, summary=True, keys=["n"]), max_epochs=3)
    run.fit(Model(scales=(1, 0.2, 3)), loader(16), loader())
    out = capsys.readouterr().out
    assert out.count("Next step") == 1
    assert without_the_call(
        calibration_summary(3 * LOGITS, Y, **TASK, from_logits=True)
    ) in without_the_call(out)
    run = trainer(grouping(summary=True))
    run.test(with_target(), tuples(), verbose=False)
    text = calibration_summary(LOGITS, Y, INDEX, group_names=ODD, **TASK, from_logits=True)
    assert f"test data\n{without_the_call(text)}" in without_the_call(capsys.readouterr().out)


def test_bad_set_ups():
    with pytest.raises(ValueError, match="'', which is not one of group_names"):
        trainer(CalibrationCallback(**TASK, group_by=2, group_names=ODD[:5])).validate(
            with_target(), tuples()
        )
    for group_by in 3, "hospital":
        with pytest.raises(ValueError, match="a sequence of 3"):
            trainer(grouping(group_by)).validate(with_target(), tuples())
    for options, cause in (
        ({"group_by": "site"}, "go together"),
        ({"group_by": "site", "group_names": ["a/b", "a b"]}, "both be logged as 'a_b'"),
        ({"group_by": 1.5, "group_names": ["a"]}, "position"),
        ({"class_names": ["a", "b", "c"]}, "3 names"),
        ({"prog_bar": ["ece"], "keys": ["n"]}, "prog_bar"),
        ({"summary": True, "stages": ["train"]}, "among stages"),
    ):
        with pytest.raises(ValueError, match=cause):
            CalibrationCallback(**options)
