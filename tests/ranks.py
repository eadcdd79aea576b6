"""Run a file's `on_ranks_*` functions in real processes, and report each as a test."""

import json
import sys
import traceback
import warnings
from datetime import timedelta
from pathlib import Path

import pytest
import torch.distributed as dist
from support import python

from torch_rankece._warnings import CalibrationWarning


def scenarios(namespace):
    return [name for name in namespace if name.startswith("on_ranks_")]


def outcomes_on(*worlds):
    @pytest.fixture(scope="module", params=worlds)
    def outcomes(request, tmp_path_factory):
        """Each rank's failures by scenario, for the requesting file; None where it passed."""
        folder = tmp_path_factory.mktemp("ranks")
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(folder)
            python(request.path, folder, processes=request.param)
        return [json.loads((folder / f"{rank}.json").read_text()) for rank in range(request.param)]

    return outcomes


outcomes = outcomes_on(2, 3)


def work(namespace):
    warnings.simplefilter("error", CalibrationWarning)  # as in pytest's own process
    dist.init_process_group("gloo", timeout=timedelta(seconds=120))
    rank, world, outcomes = dist.get_rank(), dist.get_world_size(), {}
    for name in scenarios(namespace):
        try:
            outcomes[name] = namespace[name](rank, world)
        except BaseException:  # pytest's failures are not Exceptions
            outcomes[name] = traceback.format_exc()
            print(outcomes[name], file=sys.stderr)
        dist.barrier()
    Path(sys.argv[1], f"{rank}.json").write_text(json.dumps(outcomes))
    dist.destroy_process_group()
