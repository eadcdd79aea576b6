"""The time of `fit_calibration` and of `calibrate`, and the memory of `calibrate`."""

import copy
from collections.abc import Iterator
from functools import partial

import torch
from torch import nn

from benchmarks.performance.features import task
from benchmarks.performance.memory import isolated, peak, used
from benchmarks.performance.timing import Row, Timing, multiclass
from torch_rankece import calibrate
from torch_rankece.functional import fit_calibration, fit_temperature

MEMORY_HEADER = ("`calibrate`", "Batches", "Added to the peak (MiB)", "With ten times the batches")
# Each case has a head, its input's shape, the dimension of the classes, and a number of batches.
HEADS = {
    "4 × 19 × 128 × 128 logits": (partial(nn.Conv2d, 8, 19, 1), (4, 8, 128, 128), 1, 10),
    "2 × 128 × 50,257 logits": (partial(nn.Linear, 8, 50_257), (2, 128, 8), -1, 10),
}


def times(timing: Timing) -> Iterator[Row]:
    n = max(10_000 // timing.shrink, 200)
    for classes in 10, 100 // min(timing.shrink, 5):
        data = multiclass(n, classes, timing.device, scale=4)
        ours = partial(fit_calibration, *data, **task(data[0]))
        one_fit = partial(fit_temperature, *data, **task(data[0]), class_shifts=True)
        yield timing.compare(
            f"`fit_calibration`, {n:,} × {classes}", "one fit with shifts", ours, one_fit
        )

    layers = nn.Conv2d(3, 32, 3), nn.ReLU(), nn.Conv2d(32, 32, 3), nn.ReLU(), nn.Flatten()
    model = nn.Sequential(*layers, nn.Linear(32 * 28 * 28, 10)).to(timing.device)
    images, head = torch.randn(n // 100, 100, 3, 32, 32), model[-1].requires_grad_(False)
    head.weight *= 40
    with torch.no_grad():
        chances = (model(x.to(timing.device)).div(2).softmax(1).cpu() for x in images)
        loader = [(x, p.multinomial(1)[:, 0]) for x, p in zip(images, chances, strict=True)]
    overconfident = copy.deepcopy(head.state_dict())

    def folding() -> None:
        head.load_state_dict(overconfident)  # Every run must find something to fold and to check.
        calibrate(model, loader, task="multiclass", num_classes=10)

    def plain() -> None:
        with torch.no_grad():
            for x, _ in loader:
                model(x.to(timing.device))

    name = f"`calibrate`, a small CNN, {n:,} images"
    yield timing.compare(name, "one plain pass", folding, plain)


def added(name: str, batches: int, device: torch.device) -> str:
    make, shape, class_dim, _ = HEADS[name]
    head, x = make().to(device).requires_grad_(False), 4 * torch.randn(shape, device=device)
    logits = head(x)
    target = logits.div_(2).sub_(torch.empty_like(logits).exponential_().log_()).argmax(class_dim)
    options = {"task": "multiclass", "num_classes": logits.shape[class_dim], "class_dim": class_dim}
    del logits
    before = used(device)
    calibrate(head, ((x + 0.01 * torch.randn_like(x), target) for _ in range(batches)), **options)
    return f"{(peak(device) - before) / 2**20:,.0f}"


def peaks(device: torch.device, shrink: int) -> Iterator[Row]:
    for name, (*_, batches) in list(HEADS.items())[shrink > 1 :]:
        sizes = (max(times * batches // shrink, 1) for times in (1, 10))
        yield name, str(batches), *(isolated(added, name, size, device) for size in sizes)
