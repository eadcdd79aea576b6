"""Measure time, memory and counts of work, and print the performance page's tables."""

import argparse
import logging
import multiprocessing
import os
import platform
import sys
import traceback
import warnings
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import torch
import torchmetrics

from benchmarks.markdown_table import Table, print_table
from benchmarks.performance import (
    features,
    fits,
    mask_memory,
    memory,
    overhead,
    peers,
    real,
    timing,
)

PARTS = (
    "time",
    "growth",
    "peers",
    "temperature",
    "groups",
    "summary",
    "selective",
    "masks",
    "callback",
    "memory",
    "logits",
    "stream",
    "sync",
    "counts",
    "fits",
    "launches",
    "large",
)


def tables(part: str, t: timing.Timing) -> Iterator[Table]:
    """Yield a part's tables. A module that needs a further package is imported by its part."""
    device, shrink = t.device, t.shrink
    match part:
        case "time":
            rows = chain(t.epochs(), t.updates(), t.functions(), t.confident(), t.classwise())
            yield "Time", timing.HEADER, rows
        case "growth":
            yield "Time as the data grows", timing.HEADER, t.growth()
        case "peers":
            yield "Beside other libraries", timing.HEADER, list(peers.compare(t))
        case "temperature":
            yield "Fitting a temperature", timing.HEADER, features.temperature(t)
        case "summary":
            yield "Class shifts and the summary", timing.HEADER, features.shifts_and_summaries(t)
        case "selective":
            yield "The selective report", timing.HEADER, features.selective(t)
        case "masks":
            yield "Masks and kept logits", mask_memory.HEADER, mask_memory.rows(device, shrink)
        case "groups":
            yield "Groups", timing.HEADER, features.groups(t)
        case "logits":
            from benchmarks.performance import callback_memory

            of_metrics = memory.large_logits(device, shrink, features.LARGE_UPDATES)
            rows = chain(of_metrics, callback_memory.large_logits(device, shrink))
            yield "An update on a language model's logits", memory.LOGITS_HEADER, rows
        case "callback":
            rows = overhead.shares(device, shrink)
            yield "The callback's share of a validation epoch", overhead.HEADER, rows
        case "memory":
            yield "Memory of the exact state", memory.PEAK_HEADER, memory.peaks(device, shrink)
        case "stream":
            yield "Constant memory", memory.STREAM_HEADER, memory.streams(device, shrink)
        case "sync":
            from benchmarks.performance import syncing

            yield "Syncing over gloo, on the CPU", syncing.HEADER, syncing.syncs(shrink)
        case "fits":
            yield "Calibrating", timing.HEADER, fits.times(t)
            yield "The memory of calibrate", fits.MEMORY_HEADER, fits.peaks(device, shrink)
        case "launches":
            from benchmarks.performance import large_batches

            yield "Counts for a large batch", large_batches.HEADER, large_batches.rows(shrink)
        case "large":
            from benchmarks.performance import large_batches

            yield "Large batches", timing.HEADER, large_batches.times(t)
        case "counts":
            from benchmarks.performance import counts

            yield "Counts for a batch", counts.BATCH_HEADER, counts.batches(device)
            yield "Counts for compute", counts.COMPUTE_HEADER, counts.computes(device, shrink)
            yield "Collectives", counts.COLLECTIVE_HEADER, counts.collectives()


def print_part(part: str, t: timing.Timing) -> bool:
    """Print a part's tables, and return whether nothing but a missing package stopped it."""
    torch.manual_seed(0)
    try:
        for table in tables(part, t):
            print_table(*table)
    except Exception as error:
        missing = isinstance(error, ModuleNotFoundError) and error.name
        if not missing or "." in missing:  # A package that is there must have all its modules.
            print(f"\nFAILED: {part}\n{traceback.format_exc()}", flush=True)
            return False
        print(f"\nLeft out: the rest of the part {part}. {error}.", flush=True)
    return True


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu", help="such as cuda")
    parser.add_argument("--only", nargs="*", choices=PARTS, default=PARTS)
    parser.add_argument("--repeats", type=int, default=7, help="timed pairs for each ratio")
    parser.add_argument("--shrink", type=int, choices=(1, 10, 100), default=1, help="less data")
    parser.add_argument(
        "--quick", action="store_const", dest="shrink", const=100, help="1/100 of it, to try it out"
    )
    parser.add_argument(
        "--data", type=Path, help="also time real predictions; see performance/real.py"
    )
    parser.add_argument(
        "--deterministic", action="store_true", help="use torch's mode of that name"
    )
    args = parser.parse_args()
    if args.deterministic:
        os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # cuBLAS needs this for it.
        torch.use_deterministic_algorithms(True)
    device, shrink = args.device, args.shrink
    if device.type == "cuda" and not torch.cuda.is_available():
        parser.error("--device cuda needs a GPU and a CUDA build of torch")
    if sys.platform == "linux":
        os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    multiprocessing.set_forkserver_preload(["lightning", "torchmetrics", "torch_rankece"])
    if device.type == "cpu":  # The server starts now, so that it inherits no peak of memory.
        memory.isolated(tuple)
    logging.disable(logging.INFO)  # Lightning's remarks would break up the tables
    warnings.filterwarnings("ignore", module="lightning")
    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    print(
        f"{device} ({hardware}), {torch.get_num_threads()} threads, "
        f"torch {torch.__version__}, torchmetrics {torchmetrics.__version__}"
    )

    clock = timing.Timing(device, args.repeats, shrink)
    failed = [part for part in args.only if not print_part(part, clock)]
    if args.data:
        print_table("Real predictions", timing.HEADER, real.rows(clock, args.data))
    if failed:
        sys.exit(f"These parts failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
