"""Bytes sent and compute time on several gloo processes, with the total data fixed."""

import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil
import torch
import torch.distributed as dist
from timing import Row, binary, seconds

from torch_rankece import CalibrationReport

HEADER = ("State", "Processes", "Sent by each rank (MB)", "`compute` (ms)")
CPU = torch.device("cpu")


def measure(rank: int, world: int, n: int, folder: str, results: Any) -> None:
    torch.set_num_threads(1)
    torch.manual_seed(rank)
    dist.init_process_group("gloo", Path(folder, "store").as_uri(), rank=rank, world_size=world)
    for resolution in None, 65_536:
        metric = CalibrationReport(resolution=resolution)
        metric.update(*binary(n // world, CPU))
        metric.compute()
        dist.barrier()
        before = loopback_bytes()
        times = [seconds(metric.compute, CPU) for _ in range(3)]
        dist.barrier()
        sent = (loopback_bytes() - before) / len(times) / world
        if rank == 0:
            name = f"`resolution={resolution}`" if resolution else "Exact"
            results.put(
                (name, str(world), f"{sent / 1e6:.1f}", f"{1e3 * statistics.median(times):.0f}")
            )
    dist.destroy_process_group()


def loopback_bytes() -> int:
    """The system's counter, so other local traffic would add to it."""
    counters = psutil.net_io_counters(pernic=True)
    return sum(x.bytes_sent for name, x in counters.items() if name in ("lo", "lo0"))


def syncs(shrink: int) -> Iterator[Row]:
    results = torch.multiprocessing.get_context("spawn").SimpleQueue()
    for world in 1, 2, 4:
        with tempfile.TemporaryDirectory() as folder:
            torch.multiprocessing.spawn(measure, (world, 10**7 // shrink, folder, results), world)
        while not results.empty():
            yield results.get()
