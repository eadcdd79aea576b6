"""Data, independent implementations and process launching that several test files use."""

import itertools
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the reference data is absent")


def binary(n, seed=0, levels=None, power=1.3, dtype=torch.float32):
    """Somewhat miscalibrated predictions, rounded to `levels` steps if ties are wanted."""
    rng = np.random.default_rng(seed)
    z = rng.random(n)
    if levels:
        z = np.round(z * levels) / levels
    return torch.tensor(z).to(dtype), torch.tensor(rng.random(n) < z**power).long()


def multiclass(n, classes=4, seed=0):
    """Logits and labels."""
    generator = torch.Generator().manual_seed(seed)
    logits = 2 * torch.randn(n, classes, generator=generator)
    return logits, torch.multinomial((logits / 1.5).softmax(1), 1, generator=generator)[:, 0]


def feed(metric, preds, target, batch_size=64):
    for batch in zip(preds.split(batch_size), target.split(batch_size), strict=True):
        metric.update(*batch)
    return metric


def assert_same(actual, expected, rtol=1e-9):
    torch.testing.assert_close(actual, expected, rtol=rtol, atol=1e-14, equal_nan=True)


def arguments_of(name, preds, target):
    """The data for the public function of this name, some of which need more than these two."""
    if name == "compare_calibration":
        return preds, preds, target
    if name == "calibration_table":
        return {"model": preds}, target
    if name == "calibrate":
        return torch.nn.Linear(1, 1), [(preds[:, None], target)]
    if name in ("group_report", "plot_groups"):
        return preds, target, ["all"] * len(target)
    return preds, target


def without_adjusted(report):
    """The keys that a class has alone too."""
    return {key: value for key, value in report.items() if key != "pvalue_adjusted"}


def without_the_call(summary):
    """Leave out how to call `calibrate`, which the callback words for Lightning."""
    return re.sub(r"Next step: .*call calibrate.* On new data", "Next step: On new data", summary)


def tie_orderings(z):
    """Every permutation that sorts z."""
    groups = [np.flatnonzero(z == value) for value in np.unique(z)]
    return [np.concatenate(p) for p in itertools.product(*map(itertools.permutations, groups))]


def coefficients(z, block_size=1):
    """The symmetric matrix a of Σ_{i<j} a_ij r_i r_j, straight from its definition."""
    first_rank = (z[:, None] > z[None, :]).sum(1)
    _, block, size = np.unique(first_rank // block_size, return_inverse=True, return_counts=True)
    m, apart = size[block], np.abs(block[:, None] - block[None, :])
    a = (apart == 0) * 2 / m + (apart == 1) / np.outer(m, m)
    np.fill_diagonal(a, 0)
    return a


def all_labels(z):
    """Every vector of labels, with its probability under calibration."""
    y = np.array(list(itertools.product([0, 1], repeat=len(z))))
    return y, np.where(y == 1, z, 1 - z).prod(1)


def as_columns(z, labels):
    """Arguments that evaluate each vector of labels against the same predictions."""
    options = {"task": "multilabel", "num_labels": len(labels), "average": None}
    return (np.repeat(z[:, None], len(labels), 1), labels.T), options


def python(*args, processes=None, timeout=600):
    """Run a script, under torchrun on the loopback interface if `processes` is given."""
    command = [sys.executable]
    if processes:
        command += ["-m", "torch.distributed.run", f"--nproc-per-node={processes}"]
        command += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    path = filter(None, [str(ROOT), os.environ.get("PYTHONPATH")])
    env = os.environ | {"PYTHONPATH": os.pathsep.join(path)}
    done = subprocess.run(
        [*command, *map(str, args)], capture_output=True, text=True, timeout=timeout, env=env
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-6000:]
    return done.stdout
