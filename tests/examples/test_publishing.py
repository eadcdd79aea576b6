"""The examples of a paper's table and of a threshold, on their own data and on a user's file."""

import re
import runpy
import sys

import numpy as np
import pytest

from tests.support import ROOT, SHARED, binary, needs_shared

pytestmark = pytest.mark.slow


@pytest.fixture
def run(monkeypatch, capsys):
    def run(name, *args):
        monkeypatch.setattr(sys, "argv", [name, *map(str, args)])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def latex_rows(output):
    cells = (line.removesuffix(r" \\").split(" & ") for line in re.findall(r".*\d \\\\", output))
    return {name: list(map(float, numbers)) for name, *numbers in cells}


def test_four_models_get_a_table_and_a_figure_as_wide_as_a_column(run, tmp_path):
    rows = latex_rows(run("table_and_figure.py"))
    assert len(rows) == 4
    assert all(accuracy > 80 and low < ece < high for accuracy, ece, low, high in rows.values())
    assert b"/MediaBox [ 0 0 234 216 ]" in (tmp_path / "outputs/reliability.pdf").read_bytes()


@needs_shared
def test_the_table_of_a_file_has_the_published_figures_and_escapes_its_names(run):
    file = SHARED / "data/imagenet_3_models.npz"
    rows = latex_rows(run("table_and_figure.py", file, "--names", "dense_net", "$b{", "c"))
    assert {name: x[1] for name, x in rows.items()} == {
        r"dense\_net": 5.64,
        r"\$b\{": 1.63,
        "c": 4.91,
    }


@pytest.mark.parametrize(
    ("args", "max_risk"),
    [
        ((), 5),
        pytest.param(
            (SHARED / "data/mixtral_answers.npz", "--max-risk", 0.3), 30, marks=needs_shared
        ),
    ],
)
def test_a_confidence_is_calibrated_and_its_threshold_keeps_the_promise(
    run, args, max_risk, tmp_path
):
    before, after, coverage, risk = map(
        float, re.findall(r"(\S+)%", run("when_to_answer.py", *args))
    )
    assert after < before / 3 and coverage > 15 and risk <= max_risk
    assert (tmp_path / "outputs/risk_coverage.png").stat().st_size > 10_000


def test_a_risk_that_cannot_be_promised_is_said_so(run):
    z, y = binary(600)
    np.savez("answers.npz", preds=z, target=y)
    assert "No threshold can promise" in run("when_to_answer.py", "answers.npz", "--max-risk", 0.01)
