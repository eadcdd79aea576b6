"""Run a file's `on_ranks_*` functions in real processes, and report each as a test."""

import importlib
import json
import multiprocessing
import os
import sys
import time
import traceback
import warnings
from datetime import timedelta
from pathlib import Path

import pytest
import torch.distributed as dist
from torch.multiprocessing import start_processes

from tests.support import ROOT, python
from torch_rankece import CalibrationWarning


def scenarios(namespace):
    return [name for name in namespace if name.startswith("on_ranks_")]


def with_torchrun(path, folder, world):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        python(path, processes=world)


def by_forking(path, folder, world):
    """Quicker than torchrun: the imports, which take longer than the tests, are done once."""
    multiprocessing.set_forkserver_preload(["lightning", "torchmetrics", "torch_rankece"])
    ranks = start_processes(
        _forked, (world, path, folder), world, join=False, start_method="forkserver"
    )
    deadline = time.monotonic() + 600
    try:
        while not ranks.join(1):
            assert time.monotonic() < deadline, "The ranks hang."
    finally:
        for process in ranks.processes:
            process.kill()


def _forked(rank, world, path, folder):
    # What torchrun would set, from which Lightning and accelerate learn of the other ranks.
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), GROUP_RANK="0")
    os.environ.update(WORLD_SIZE=str(world), LOCAL_WORLD_SIZE=str(world), TORCHELASTIC_RUN_ID="0")
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT="0")  # unused: the ranks meet in a file
    multiprocessing.set_start_method(None, force=True)  # a loader's workers start as usual
    os.chdir(folder)
    store = (folder / "store").as_uri()
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    work(vars(module), init_method=store, rank=rank, world_size=world)


def outcomes_on(*worlds, launch=by_forking):
    @pytest.fixture(scope="module", params=worlds)
    def outcomes(request, tmp_path_factory):
        """Each rank's failures by scenario, for the requesting file; None where it passed."""
        folder = tmp_path_factory.mktemp("ranks")
        launch(request.path, folder, request.param)
        return [json.loads((folder / f"{rank}.json").read_text()) for rank in range(request.param)]

    return outcomes


def work(namespace, **rendezvous):
    warnings.simplefilter("error", CalibrationWarning)  # as in pytest's own process
    dist.init_process_group("gloo", timeout=timedelta(seconds=120), **rendezvous)
    rank, world, outcomes = dist.get_rank(), dist.get_world_size(), {}
    for name in scenarios(namespace):
        try:
            outcomes[name] = namespace[name](rank, world)
        except BaseException:  # pytest's failures are not Exceptions
            outcomes[name] = traceback.format_exc()
            print(outcomes[name], file=sys.stderr)
        dist.barrier()
    Path(f"{rank}.json").write_text(json.dumps(outcomes))
    dist.destroy_process_group()
