"""Evaluate on several processes, and get what one process would.

torchrun --standalone --nproc-per-node 2 examples/distributed_eval.py
"""

import os

import torch
import torch.distributed as dist
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from torch_rankece import CalibrationReport, unpadded
from torch_rankece.functional import calibration_report

device = torch.device("cpu")
if torch.cuda.is_available():
    device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
    torch.cuda.set_device(device)
dist.init_process_group("nccl" if device.type == "cuda" else "gloo")


def model(x: torch.Tensor) -> torch.Tensor:
    """Stands in for a network. Its logits are 1.5 times too large."""
    return 1.5 * x


torch.manual_seed(0)  # the same data set on every rank, of a size that does not divide evenly
x = 2 * torch.randn(10_007)
y = torch.bernoulli(x.sigmoid())
data = TensorDataset(x, y)
loader = DataLoader(data, batch_size=256, sampler=DistributedSampler(data, shuffle=False))

metric = CalibrationReport(from_logits=True)
for (inputs, target), real in unpadded(loader):
    logits = model(inputs.to(device))
    metric.update(logits[real], target[real])
together = metric.compute()  # on every rank

if dist.get_rank() == 0:
    alone = calibration_report(model(x.to(device)), y, from_logits=True)
    for name, result in (f"{dist.get_world_size()} processes", together), ("1 process", alone):
        print(
            f"{name}: n = {result['n']:.0f}, rankECE = {result['rank_ece']:.12f}, "
            f"log10 p = {result['log10_pvalue']:.6f}"
        )
dist.destroy_process_group()
