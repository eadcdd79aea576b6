"""Memory, each case in a process of its own, since a process's peak cannot be reset."""

import multiprocessing
import resource
import sys
from collections.abc import Iterator
from typing import Any

import psutil
import torch
from timing import Row
from torch import Tensor

from torch_rankece import CalibrationReport, RankECE

PEAK_HEADER = ("Metric", "Predictions", "n", "State (bytes a sample)", "Peak (bytes a sample)")
STREAM_HEADER = (
    "Predictions",
    "Seed",
    "n",
    "p-value",
    "rankECE",
    "State (MiB)",
    "Process growth (MiB)",
)
BATCH = 100_000


def draw(kind: str, start: int, n: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """A batch of calibrated float32 predictions."""
    if kind == "all distinct":  # the worst case: consecutive floats, down from 1
        z = (0x3F800000 - torch.arange(start, start + n, dtype=torch.int32)).view(torch.float32)
    elif kind == "uniform":
        z = torch.rand(n)
    else:
        z = (9 + 2.5 * torch.randn(n)).sigmoid()
    return z.to(device), (torch.rand(n, dtype=torch.float64) < z).to(device)


def used(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.memory_allocated(device)
    return psutil.Process().memory_info().rss


def peak(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def state_bytes(metric: Any) -> int:
    return sum(x.untyped_storage().nbytes() for part in metric.metric_state.values() for x in part)


def exact_case(make: Any, kind: str, n: int, device: torch.device) -> Row:
    """The peak is counted from before the first update, so it includes the state."""
    torch.manual_seed(0)
    make()(*draw(kind, 0, 1000, device))  # loads torch's kernels
    metric, before = make(), used(device)
    for start in range(0, n, BATCH):
        metric.update(*draw(kind, start, BATCH, device))
    metric.compute()
    sizes = state_bytes(metric), peak(device) - before
    return f"`{make.__name__}`", kind, f"{n:,}", *(f"{size / n:.1f}" for size in sizes)


def stream_case(kind: str, seed: int, n: int, device: torch.device) -> Row:
    """The growth is from the first tenth of the stream to its end."""
    torch.manual_seed(seed)
    metric, early = CalibrationReport(resolution=65_536), 0
    for start in range(0, n, BATCH):
        metric.update(*draw(kind, start, BATCH, device))
        early = used(device) if start <= n // 10 else early
    sizes, report = (state_bytes(metric), used(device) - early), metric.compute()
    figures = f"{report['n']:,.0f}", f"{report['pvalue']:.2g}", f"{report['rank_ece']:.1e}"
    return kind, str(seed), *figures, *(f"{max(size, 0) / 2**20:.1f}" for size in sizes)


def isolated(case: Any, *args: Any) -> Row:
    # A spawned process would inherit this one's peak; a fork server's children do not.
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        return pool.apply(case, args)


def peaks(device: torch.device, shrink: int) -> Iterator[Row]:
    for make in RankECE, CalibrationReport:
        for kind in "uniform", "all distinct":
            yield isolated(exact_case, make, kind, 10**8 // shrink, device)


def streams(device: torch.device, shrink: int) -> Iterator[Row]:
    for kind in "uniform", "logits N(9, 2.5²)":
        for seed in range(3):  # one p-value alone says little
            yield isolated(stream_case, kind, seed, 10**9 // shrink, device)
