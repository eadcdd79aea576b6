"""Measure on several gloo processes."""

import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from benchmarks.performance.timing import Row

Rows = Callable[[], Iterator[Row]]


def on_ranks(world: int, rows: Rows) -> Iterator[Row]:
    """Run `rows` on every rank, and give those of rank 0."""
    results = torch.multiprocessing.get_context("forkserver").SimpleQueue()
    with tempfile.TemporaryDirectory() as folder:
        args = world, rows, folder, results
        torch.multiprocessing.start_processes(_on_a_rank, args, world, start_method="forkserver")
    while not results.empty():
        yield results.get()


def _on_a_rank(rank: int, world: int, rows: Rows, folder: str, results: Any) -> None:
    os.environ["LOCAL_RANK"] = str(rank)  # or a Trainer would launch the script again
    dist.init_process_group("gloo", Path(folder, "store").as_uri(), rank=rank, world_size=world)
    for row in rows():
        if rank == 0:
            results.put(row)
    dist.destroy_process_group()
