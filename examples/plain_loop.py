"""Check a model's calibration in a plain PyTorch validation loop."""

import torch
from sklearn.datasets import load_digits
from torch.utils.data import DataLoader, TensorDataset

from torch_rankece import CalibrationReport

torch.manual_seed(0)
device = "cuda" if torch.cuda.is_available() else "cpu"
images, labels = load_digits(return_X_y=True)
x, y = torch.tensor(images / 16).float().to(device), torch.tensor(labels).to(device)

model = torch.nn.Linear(64, 10).to(device)
optimizer = torch.optim.Adam(model.parameters(), lr=0.05)
report = CalibrationReport(task="multiclass", num_classes=10, from_logits=True)

for epoch in range(5):
    for inputs, target in DataLoader(TensorDataset(x[:900], y[:900]), 64, shuffle=True):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(model(inputs), target).backward()
        optimizer.step()

    report.reset()
    with torch.no_grad():
        for inputs, target in DataLoader(TensorDataset(x[900:], y[900:]), 256):
            report.update(model(inputs), target)
    result = report.compute()
    interval = f"{result['rank_ece_low']:.4f} to {result['rank_ece_high']:.4f}"
    print(
        f"epoch {epoch}: rankECE {result['rank_ece']:.4f} ({interval}), p = {result['pvalue']:.2g}"
    )
