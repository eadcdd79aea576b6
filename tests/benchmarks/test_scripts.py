"""The benchmark and the study, run as a user would but on little data."""

import re
from importlib.util import find_spec

import pytest

from tests.support import ROOT, python

pytestmark = pytest.mark.slow


def tables(text):
    """Each table's rows of cells, under its header. Tables with the same header are joined."""
    found = {}
    for header, body in re.findall(r"^(\|.*\|)\n(?:\| --- )+\|\n((?:\|.*\n)*)", text, re.MULTILINE):
        rows = [line[2:-2].split(" | ") for line in body.splitlines()]
        assert rows and {len(row) for row in rows} == {header.count(" | ") + 1}, header
        found.setdefault(header, []).extend(rows)
    return found


def documented(page):
    return tables((ROOT / "docs/methods" / page).read_text(encoding="utf-8"))


def starting(found, first):
    (rows,) = (rows for header, rows in found.items() if header.startswith(f"| {first} |"))
    return rows


def test_the_benchmark_prints_the_tables_of_the_manual():
    pytest.importorskip("transformers")
    output = python("-m", "benchmarks.run", "--quick", "--repeats", 1)
    found, shown = tables(output), documented("performance.md")
    assert found.keys() == shown.keys() and "nan" not in output
    for *_, ours, other, ratio in starting(found, "Work"):  # of one pair, each to two digits
        ours, other = (float(x.replace(",", "")) for x in (ours, other))
        assert float(ratio) == pytest.approx(ours / other, rel=0.11, abs=0.006)
    for counts in "One batch", "The callback's epoch on two processes":  # the same on any machine
        assert starting(found, counts) == starting(shown, counts)
    assert output.count("threads, torch") == 1  # no Trainer has launched the script again
    has_peers = all(map(find_spec, ("mapie", "model_diagnostics", "relplot", "statsmodels")))
    assert re.findall(r"Left out: .* part (\w+)", output) == ([] if has_peers else ["peers"])


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs the repository's history")
def test_the_package_is_timed_beside_a_commit():
    options = "--quick", "--repeats", 1, "--only", "by default|rank_ece|RankECE"
    output = python("-m", "benchmarks.earlier", "HEAD", *options)
    rows = starting(tables(output), "Work")
    assert {row[1] for row in rows} == {"HEAD"} and all(float(row[4]) > 0 for row in rows)
    assert sum("masks" in row[0] for row in rows) == 4 < len(rows)


def test_the_study_finds_what_is_certain_even_on_two_data_sets():
    output = python("-m", "benchmarks.study", "--repeats", 2)
    found = tables(output)
    assert "nan" not in output
    assert all(float(x) < 1e-4 for row in starting(found, "Logits") for x in row[1:])
    designs = next(rows for header, rows in found.items() if "Least coverage" in header)
    assert next(row[3] for row in designs if row[0] == "1,000 images") == "100% / 100% / 100%"
