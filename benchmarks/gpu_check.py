"""Run the tests and the benchmarks that need a GPU, and write a report as they go.

Nothing is installed or downloaded, and a part whose package is missing is left out.
"""

import argparse
import contextlib
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple, TextIO

ROOT = Path(__file__).resolve().parents[1]
NEEDED = ("torch", "torchmetrics", "scipy")  # Nothing can be checked without these.
ENVIRONMENT = {
    "HF_HUB_OFFLINE": "1",
    "PYTHONIOENCODING": "utf-8",
    "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",  # The machine's own plugins may be broken.
    "CUBLAS_WORKSPACE_CONFIG": ":4096:8",  # Deterministic mode needs it before cuBLAS starts.
}


class Step(NamedTuple):
    """Each step has a process of its own, since one CUDA error can spoil all later calls."""

    name: str
    module: str
    arguments: list[str]
    deadline: float  # It is stopped when this share of the whole time has passed.


def steps(device: str, quick: bool) -> Iterator[Step]:
    tests = sorted((ROOT / "tests").rglob("test_*.py"))
    files = [str(x.relative_to(ROOT)) for x in tests if b"cuda.is_available" in x.read_bytes()]
    chosen = "(cuda or nccl or gpu)" + ("" if device == "cpu" else " and not rehearsal")
    plugins = "-p", "no:cacheprovider", "-p", "benchmarks.skip_missing"
    output = "-v", "-rs", "--tb=short", "--show-capture=no", "--disable-warnings"
    yield Step("Tests", "pytest", [*files, "-k", chosen, *plugins, *output], 0.35)

    # Most data is drawn on the CPU, which would take longer than the GPU's work. Large batches and
    # language models' logits are made on the device, so a GPU gets those at their full size.
    reduced = 100 if quick else 10
    full = reduced if quick or device == "cpu" else 1
    for name, shrink, deadline, options in (
        ("Time and counts", reduced, 0.6, "--only time fits counts"),
        ("Large batches", full, 0.72, "--only large callback"),
        ("Deterministic mode", full, 0.84, "--deterministic --only large"),
        ("Memory", full, 1, "--only logits"),
    ):
        shared = "--device", device, "--repeats", "1" if quick else "3", "--shrink", str(shrink)
        yield Step(name, "benchmarks.run", [*shared, *options.split()], deadline)


def run(step: Step, seconds: float, write: Callable[[str], None]) -> str:
    """Run a step, pass on its output as it comes, and return its outcome."""
    if step.module == "pytest" and not find_spec("pytest"):
        return "left out, for want of pytest"
    start, is_partial = time.monotonic(), False
    with subprocess.Popen(
        [sys.executable, "-u", "-m", step.module, *step.arguments],
        cwd=ROOT,
        env=os.environ | ENVIRONMENT,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
        start_new_session=True,
    ) as process:
        timer = threading.Timer(seconds, stop, [process])
        timer.start()
        try:
            for line in process.stdout:
                write(line)
                is_partial |= "No module named" in line
            process.wait()
        finally:
            timer.cancel()
            stop(process)
    took = time.monotonic() - start
    if process.returncode:
        return f"{'STOPPED at its time limit' if took >= seconds else 'FAILED'}, after {took:.0f} s"
    return f"passed in {took:.0f} s{', without what needs a missing package' * is_partial}"


def stop(process: subprocess.Popen) -> None:
    """End a step together with the workers that it has started, which share its session."""
    with contextlib.suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL) if os.name == "posix" else process.kill()


def check(todo: list[Step], seconds: float, write: Callable[[str], None]) -> bool:
    """Run every step, whatever becomes of the others, and return whether none went wrong."""
    start, outcomes = time.monotonic(), []
    for step in todo:
        write(f"\n## {step.name}\n\n```\n")
        outcome = run(step, start + step.deadline * seconds - time.monotonic(), write)
        write(f"\n```\n\n{step.name}: {outcome}\n")
        outcomes.append(outcome)
    write("\n## Summary\n\n")
    for step, outcome in zip(todo, outcomes, strict=True):
        write(f"- {step.name}: {outcome}\n")
    return all(outcome.startswith(("passed", "left out")) for outcome in outcomes)


def show_and_keep(report: TextIO, text: str) -> None:
    for stream in report, sys.stdout:
        print(text, end="", file=stream, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", help="cpu rehearses the check without a GPU")
    parser.add_argument("--report", type=Path, default=Path("outputs/gpu-check.md"))
    parser.add_argument("--minutes", type=float, default=7.5, help="the limit for all the steps")
    parser.add_argument("--quick", action="store_true", help="1/100 of the data, to try it out")
    args = parser.parse_args()
    if missing := [name for name in NEEDED if not find_spec(name)]:
        sys.exit(f"Nothing was checked, because this Python lacks {' and '.join(missing)}.")
    import torch

    if args.device != "cpu" and not torch.cuda.is_available():
        reason = "sees no device" if torch.version.cuda else "is not a CUDA build"
        sys.exit(f"No GPU was found, so nothing was checked: torch {torch.__version__} {reason}.")

    sys.stdout.reconfigure(errors="replace")  # A bare terminal may lack the tables' signs.
    args.report.parent.mkdir(parents=True, exist_ok=True)
    with args.report.open("w", encoding="utf-8") as report:
        write = partial(show_and_keep, report)
        write(f"- torch {torch.__version__}, CUDA {torch.version.cuda}, run on {args.device}\n")
        for index in range(torch.cuda.device_count()):
            write(f"- {torch.cuda.get_device_name(index)}\n")
        went_well = check(list(steps(args.device, args.quick)), 60 * args.minutes, write)
    print(f"\nPlease report the summary in an issue, and attach {args.report}.")
    sys.exit(not went_well)


if __name__ == "__main__":
    main()
