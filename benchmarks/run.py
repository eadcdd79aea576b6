"""Measure time, memory and scale, and print the tables of docs/performance.md."""

import argparse
import itertools
import multiprocessing.forkserver
import os
import platform
import sys

import memory
import overhead
import syncing
import timing
import torch
import torchmetrics
from markdown_table import print_table


def main() -> None:
    parts = ["time", "callback", "memory", "stream", "sync"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu", help="such as cuda")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--repeats", type=int, default=7, help="timed pairs for each ratio")
    parser.add_argument("--quick", action="store_true", help="1/100 of the data, to try it out")
    args = parser.parse_args()
    device, shrink = args.device, 100 if args.quick else 1
    if device.type == "cuda" and not torch.cuda.is_available():
        parser.error("--device cuda needs a GPU and a CUDA build of torch")
    if sys.platform == "linux":
        os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    multiprocessing.forkserver.ensure_running()  # while this process is still small
    torch.manual_seed(0)
    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    print(
        f"{device} ({hardware}), {torch.get_num_threads()} threads, "
        f"torch {torch.__version__}, torchmetrics {torchmetrics.__version__}"
    )

    t = timing.Timing(device, args.repeats, shrink)
    times = itertools.chain(
        t.epochs(), t.updates(), t.functions(), t.confident(), t.growth(), t.classwise()
    )
    tables = {
        "time": ("Time", timing.HEADER, times),
        "callback": (
            "The callback in a ResNet-18 epoch",
            overhead.HEADER,
            overhead.share(device, shrink),
        ),
        "memory": ("Memory of the exact state", memory.PEAK_HEADER, memory.peaks(device, shrink)),
        "stream": ("resolution=65536", memory.STREAM_HEADER, memory.streams(device, shrink)),
        "sync": ("Syncing over gloo, on the CPU", syncing.HEADER, syncing.syncs(shrink)),
    }
    for part in args.only:
        print_table(*tables[part])


if __name__ == "__main__":
    main()
