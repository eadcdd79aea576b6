"""Imports, installation and the manual's code."""

import inspect
import os
import re
import shutil
import subprocess
import sys
import zipfile

import pytest

import torch_rankece
from tests.releases import record
from tests.support import ROOT, python
from torch_rankece import functional, plot

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.slow
def test_the_functions_import_neither_torchmetrics_nor_lightning_nor_matplotlib():
    loaded = python("-c", "import sys, torch_rankece.functional; print(*sys.modules)").split()
    assert not {"torchmetrics", "lightning", "pytorch_lightning", "matplotlib"} & set(loaded)


@pytest.mark.slow
def test_a_metric_imports_nothing_heavy_that_torchmetrics_does_not():
    code = (
        "import sys, torchmetrics; before = set(sys.modules); "
        "from torch_rankece import RankECE; print(*set(sys.modules) - before, '|', *before)"
    )
    added, before = (part.split() for part in python("-c", code).split("|"))
    assert not [name for name in added if re.match("matplotlib|.*lightning|.*_diagrams", name)]
    assert not {"lightning", "pytorch_lightning"} & set(before)


@pytest.mark.slow
def test_only_plots_need_matplotlib():
    code = """
import sys, lightning.pytorch, pytorch_lightning
sys.modules.update({name: None for name in sys.modules if name.startswith("matplotlib")})
from torch_rankece import CalibrationCallback, CalibrationReport
CalibrationCallback()
print(CalibrationReport()([0.2, 0.6], [0, 1])["n"].item())
try:
    CalibrationCallback(figures=True)
except ImportError as error:
    print(error)
"""
    assert re.search(r"2\.0\n.*pip install matplotlib", python("-c", code))


def test_every_public_name_has_an_example():
    for module in torch_rankece, functional, plot:
        for name in set(module.__all__) - {"functional"}:
            item = getattr(module, name)
            assert ">>>" in item.__doc__, name
            if name != "CalibrationCallback" and inspect.isclass(item):
                own = [
                    x for key, x in vars(item).items() if inspect.isfunction(x) and key[0] != "_"
                ]
                assert all(">>>" in method.__doc__ for method in own), name


def test_help_and_the_reference_show_every_option_of_every_public_name():
    listed = (ROOT / "docs/reference/api.rst").read_text(encoding="utf-8").split()
    for name, item in record.public_callables():
        is_method = name.split(".")[-2][0].isupper()
        assert is_method or name.split(".")[-1] in listed, name
        if is_method and (not item.__doc__ or "Args:" not in item.__doc__):
            defaults = [x for _, x in record.parameters(item).values() if x != record.REQUIRED]
            assert not defaults or "Callback" in name or "Example" not in item.__doc__, name
        elif name != "torch_rankece.unpadded":
            constant = name.endswith(("RobustReport", "SelectiveReport", "TemperatureFit"))
            options = set(record.keywords(item)) - {"self", "resolution" if constant else None}
            assert options <= set(re.findall(r"^ +(\w+): ", item.__doc__, re.MULTILINE)), name


def assert_shown(shown, printed):
    """The lines of a training run, whose last digits depend on the machine."""
    number = r"\d[\d,]*\.?\d*(?:e-\d+)?"
    lines = iter(printed.splitlines())
    for line in (x for x in shown.splitlines() if x not in ("", "...")):
        words = re.sub(number, "#", line)
        found = next((x for x in lines if re.sub(number, "#", x) == words), None)
        assert found is not None, f"{line}\nis not in\n{printed}"
        ours, theirs = (
            [float(x.replace(",", "")) for x in re.findall(number, text)] for text in (line, found)
        )
        assert theirs == pytest.approx(ours, rel=0.1), found


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_links_to_what_exists_and_its_code_prints_what_it_shows(page, capsys):
    text = page.read_text(encoding="utf-8")
    for link, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", text):
        linked = page.parent / link if link else page
        assert linked.exists(), link
        if anchor:
            titles = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), flags=re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in titles]
    namespace = {"__name__": "manual"}
    blocks = r"```python\n(.*?)```\n(?:\n```(text|console)\n(.*?)```)?"
    for code, kind, shown in re.findall(blocks, text, flags=re.DOTALL):
        exec(compile(code, str(page), "exec"), namespace)
        printed = capsys.readouterr().out
        if kind == "text":
            assert printed == shown
        elif kind == "console":
            assert_shown(shown, printed)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_an_example_outside_the_checkout(source, tmp_path):
    pytest.importorskip("hatchling")
    if source == "wheel":
        python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
        (requirement,) = tmp_path.glob("*.whl")
        assert "torch_rankece/py.typed" in zipfile.ZipFile(requirement).namelist()
    elif shutil.which("git") and (ROOT / ".git").exists():
        subprocess.run(["git", "clone", "--quiet", ROOT, tmp_path / "clone"], check=True)
        requirement = f"git+{(tmp_path / 'clone').as_uri()}"
    else:
        pytest.skip("not a git checkout")
    site = tmp_path / "site"
    options = "--no-deps", "--no-index", "--no-build-isolation", "--target", site
    python("-m", "pip", "install", *options, requirement)
    shutil.copy(ROOT / "examples/plain_loop.py", site)  # a script's folder is searched first
    with (site / "plain_loop.py").open("a") as script:
        script.write("import torch_rankece; print(torch_rankece.__file__)")
    output = python(site / "plain_loop.py")
    assert "epoch 4: rankECE" in output and str(site) in output


def test_the_tests_mirror_the_package():
    def folders(root):
        found = {path.parent.relative_to(root) for path in root.rglob("*.py")}
        return {tuple(name.lstrip("_") for name in path.parts) for path in found}

    tests, package = folders(ROOT / "tests"), folders(ROOT / "torch_rankece")
    assert tests - package == {("benchmarks",), ("examples",), ("releases",)}
    assert {path[:1] for path in package} <= {path[:1] for path in tests}


@pytest.mark.slow
def test_type_checkers_see_the_shared_options_everywhere():
    names = [x for x in torch_rankece.__all__ if x[0].isupper()]
    names = set(names) - {"TemperatureScaler", "CalibrationWarning", "Calibration"}
    calls = [f"torch_rankece.{name}(from_logits='yes')" for name in names]
    calls.append("torch_rankece.calibrate(model, [], from_logits='yes')")
    for name in filter(str.islower, functional.__all__):
        parameters = inspect.signature(getattr(functional, name)).parameters.values()
        data = "[0.5], " * sum(x.kind == x.POSITIONAL_OR_KEYWORD for x in parameters)
        calls.append(f"torch_rankece.functional.{name}({data}from_logits='yes')")
    # Following only our own imports takes seconds, where reading torch's takes a minute.
    command = [sys.executable, "-m", "mypy", "--no-site-packages", "--follow-imports=silent"]
    done = subprocess.run(
        [
            *command,
            "-c",
            "\n".join(["import torch_rankece, torch", "model = torch.nn.Module()", *calls]),
        ],
        env=os.environ | {"MYPYPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert done.stdout.count('Argument "from_logits"') == len(calls), done.stdout
