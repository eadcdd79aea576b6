"""Bytes sent and compute time on several gloo processes, with the total data fixed."""

import statistics
from collections.abc import Iterator
from functools import partial

import psutil
import torch
import torch.distributed as dist

from benchmarks.performance.processes import on_ranks
from benchmarks.performance.timing import Row, binary, seconds
from torch_rankece import CalibrationReport

HEADER = ("State", "Processes", "Sent by each rank (MB)", "`compute` (ms)")
CPU = torch.device("cpu")


def measure(n: int) -> Iterator[Row]:
    torch.set_num_threads(1)
    torch.manual_seed(dist.get_rank())
    world = dist.get_world_size()
    for resolution in None, 65_536:
        metric = CalibrationReport(resolution=resolution)
        metric.update(*binary(n // world, CPU))
        metric.compute()
        dist.barrier()
        before = loopback_bytes()
        times = [seconds(metric.compute, CPU) for _ in range(3)]
        dist.barrier()
        sent = (loopback_bytes() - before) / len(times) / world
        name = f"`resolution={resolution}`" if resolution else "Exact"
        yield name, str(world), f"{sent / 1e6:.1f}", f"{1e3 * statistics.median(times):.0f}"


def loopback_bytes() -> int:
    """The system's counter, so other local traffic would add to it."""
    counters = psutil.net_io_counters(pernic=True)
    return sum(x.bytes_sent for name, x in counters.items() if name in ("lo", "lo0"))


def syncs(shrink: int) -> Iterator[Row]:
    for world in 1, 2, 4:
        yield from on_ranks(world, partial(measure, 10**7 // shrink))
