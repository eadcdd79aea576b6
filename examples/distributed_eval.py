"""Evaluate on several processes, and get what one process would. Start it in either way:

torchrun --standalone --nproc-per-node 2 examples/distributed_eval.py
accelerate launch --multi_gpu --num_processes 2 examples/distributed_eval.py

Without GPUs, both commands start two processes on the CPU.
"""

import os

import torch
import torch.distributed as dist
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from torch_rankece import CalibrationReport, unpadded
from torch_rankece.functional import calibration_report


def model(x: torch.Tensor) -> torch.Tensor:
    """Stand in for a network whose logits are 1.5 times too large."""
    return 1.5 * x


torch.manual_seed(0)  # Every rank has the same data set, of a size that does not divide evenly.
x = 2 * torch.randn(10_007)
y = torch.bernoulli(x.sigmoid())
data = TensorDataset(x, y)

if "ACCELERATE_MIXED_PRECISION" in os.environ:  # `accelerate launch` always sets it.
    from accelerate import Accelerator

    accelerator = Accelerator(cpu=not torch.cuda.is_available())
    device, loader = accelerator.device, accelerator.prepare(DataLoader(data, batch_size=256))
else:
    device = torch.device("cpu")
    if torch.cuda.is_available():
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    loader = DataLoader(data, batch_size=256, sampler=DistributedSampler(data, shuffle=False))

# Either loader repeats samples to give every rank the same length, and `real` leaves those out.
metric = CalibrationReport(from_logits=True)
for (inputs, target), real in unpadded(loader):
    logits = model(inputs.to(device))
    metric.update(logits[real], target[real])
together = metric.compute()  # Every rank must call it.

if os.environ.get("RANK", "0") == "0":
    alone = calibration_report(model(x.to(device)), y, from_logits=True)
    processes = f"{os.environ.get('WORLD_SIZE', 1)} processes, {type(loader).__name__}"
    for name, result in (processes, together), ("1 process", alone):
        print(
            f"{name}: n = {result['n']:.0f}, rankECE = {result['rank_ece']:.12f}, "
            f"log10 p = {result['log10_pvalue']:.6f}"
        )
if dist.is_initialized():
    dist.destroy_process_group()
