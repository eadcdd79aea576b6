"""Run the device tests and the benchmark on a GPU, and print what to report."""

import argparse
import subprocess
import sys
from pathlib import Path

import torch

ROOT = Path(__file__).resolve().parents[1]


def relay(*arguments: str) -> tuple[bool, str]:
    """Run Python and show its output as it comes. Return whether it succeeded, and the output."""
    command, lines = [sys.executable, "-u", *arguments], []
    with subprocess.Popen(
        command, cwd=ROOT, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    ) as process:
        for line in process.stdout:
            print(line, end="", flush=True)
            lines.append(line)
    return process.returncode == 0, "".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, epilog="Other arguments, such as --quick, go to the benchmark."
    )
    parser.add_argument("--device", default="cuda", help="cpu rehearses the check without a GPU")
    parser.add_argument("--report", type=Path, default=Path("outputs/gpu-check.md"))
    args, others = parser.parse_known_args()
    if args.device != "cpu" and not torch.cuda.is_available():
        reason = "sees no device" if torch.version.cuda else "is not a CUDA build"
        sys.exit(f"No GPU was found, so nothing was checked: torch {torch.__version__} {reason}.")

    steps = {
        "Device tests": relay("-m", "pytest", "-q", "-rfs", "tests/test_devices.py"),
        "Benchmark": relay("-m", "benchmarks.run", "--device", args.device, *others),
        "Deterministic mode": relay(
            *("-m", "benchmarks.run", "--device", args.device, *others),
            *("--deterministic", "--only", "large", "fits"),
        ),
    }
    summary = [
        f"torch {torch.__version__}, CUDA {torch.version.cuda}, run on {args.device}",
        *(torch.cuda.get_device_name(index) for index in range(torch.cuda.device_count())),
        *(f"{name}: {'passed' if passed else 'FAILED'}" for name, (passed, _) in steps.items()),
    ]
    head = "".join(f"- {line}\n" for line in summary)
    details = (f"\n## {name}\n\n```\n{output}```\n" for name, (_, output) in steps.items())
    args.report.parent.mkdir(parents=True, exist_ok=True)
    args.report.write_text(head + "".join(details), encoding="utf-8")
    print(f"\n{head}\nPlease report these lines in an issue, and attach {args.report}.")
    sys.exit(not all(passed for passed, _ in steps.values()))


if __name__ == "__main__":
    main()
