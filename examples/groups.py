"""Find the hospitals for which a model is off, and calibrate it for each. The data is simulated."""

from pathlib import Path

import torch
from torch import Tensor

from torch_rankece import GroupReport
from torch_rankece.functional import fit_calibration

HOSPITALS = ["North", "South", "East", "West"]


def patients(n: int) -> tuple[Tensor, Tensor, Tensor]:
    """Logits, outcomes and hospitals. North's patients are sicker than the model knows."""
    hospital, logits = torch.randint(len(HOSPITALS), (n,)), 1.5 * torch.randn(n)
    true = logits + torch.tensor([0.6, -0.6, 0, 0])[hospital]
    return logits, torch.bernoulli(true.sigmoid()), hospital


if __name__ == "__main__":
    torch.manual_seed(0)
    logits, outcome, hospital = patients(8000)
    report = GroupReport(group_names=HOSPITALS, from_logits=True)
    report.update(logits, outcome, hospital)
    print(report.summary())
    Path("outputs").mkdir(exist_ok=True)
    report.plot_groups()[0].savefig("outputs/groups.png")
    print("The figure is in outputs/groups.png.")

    held_logits, held_outcome, held_hospital = patients(40_000)
    report.reset()
    for index in range(len(HOSPITALS)):
        held, rows = held_hospital == index, hospital == index
        calibrated = fit_calibration(held_logits[held], held_outcome[held], from_logits=True)
        report.update(calibrated(logits[rows]), outcome[rows], hospital[rows])
    print(f"\nWith a fit for each hospital:\n{report.summary()}")
