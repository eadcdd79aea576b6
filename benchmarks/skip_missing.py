"""The GPU check's plugin for pytest, which skips a test or a file whose package is missing."""

import re
from collections.abc import Generator
from typing import Any

import pytest

# A missing module of this repository is a fault, and not a missing package.
_MISSING = r"^E +ModuleNotFoundError: (No module named '(?!torch_rankece|tests|benchmarks)\w+')"


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport() -> Generator[None, Any, None]:
    report = (yield).get_result()
    if report.failed and (missing := re.search(_MISSING, report.longreprtext, re.MULTILINE)):
        report.outcome, report.longrepr = "skipped", (report.fspath, 0, missing[1])


pytest_make_collect_report = pytest_runtest_makereport
