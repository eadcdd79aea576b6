"""The cost of the fits, the summary, groups and the selective report."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from benchmarks.performance import memory
from benchmarks.performance.timing import Row, Timing, Work, binary, epoch, multiclass
from torch_rankece import CalibrationReport, GroupReport, SelectiveReport, TemperatureFit
from torch_rankece.functional import (
    calibration_report,
    calibration_summary,
    fit_temperature,
    group_report,
)


def temperature(timing: Timing) -> Iterator[Row]:
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.calibration import CalibratedClassifierCV
    from sklearn.frozen import FrozenEstimator

    class Logits(ClassifierMixin, BaseEstimator):
        def fit(self, x: Any, y: Any) -> "Logits":
            self.classes_ = np.unique(y)
            return self

        def decision_function(self, x: Any) -> Any:
            return x

        def predict(self, x: Any) -> Any:
            return x.argmax(1)

    classes = 1000 // timing.shrink
    data = multiclass(50_000 // timing.shrink, classes, timing.device)
    x, y = (part.cpu().numpy() for part in data)
    one_split = [(np.arange(0), np.arange(len(y)))]
    peer = CalibratedClassifierCV(
        FrozenEstimator(Logits().fit(x, y)), method="temperature", cv=one_split
    )
    ours = partial(TemperatureFit, task="multiclass", num_classes=classes, from_logits=True)
    name = f"`TemperatureFit`, {len(y):,} × {classes:,} in batches of 256"
    yield timing.compare(name, "scikit-learn", epoch(ours, data, 256), partial(peer.fit, x, y))


def shifts_beside_lbfgs(timing: Timing, name: str, logits: Tensor, y: Tensor) -> Row:
    def lbfgs() -> None:
        slope, shift = (
            x.requires_grad_() for x in (logits.new_ones(()), logits.new_zeros(logits.shape[1]))
        )
        optimiser = torch.optim.LBFGS([slope, shift], max_iter=100, line_search_fn="strong_wolfe")

        def closure() -> Tensor:
            optimiser.zero_grad()
            loss = cross_entropy(slope * logits + shift, y)
            loss.backward()
            return loss

        optimiser.step(closure)

    ours = partial(fit_temperature, logits, y, **task(logits), class_shifts=True)
    return timing.compare(f"`class_shifts=True`, {name}", "torch's L-BFGS", ours, lbfgs)


def task(logits: Tensor) -> dict[str, Any]:
    return {"task": "multiclass", "num_classes": logits.shape[1], "from_logits": True}


def shifts_and_summaries(timing: Timing) -> Iterator[Row]:
    """The largest cases are timed once."""
    once, classes = Timing(timing.device, 1, timing.shrink), 1000 // min(timing.shrink, 10)
    for clock, n, k in (timing, 10_000, 10), (once, 50_000 // timing.shrink, classes):
        logits, y = multiclass(n, k, timing.device, scale=4)
        logits += 0.5 * torch.randn(k, device=timing.device)
        name = f"{n:,} × {k:,}"
        yield shifts_beside_lbfgs(clock, name, logits, y)
        pair = (
            partial(f, logits, y, **task(logits)) for f in (calibration_summary, calibration_report)
        )
        yield clock.compare(f"`calibration_summary`, {name}", "the report", *pair)

    for n, k in (10_000, 10_000), (2000, 50_257):
        data = multiclass(
            max(n // timing.shrink, 50), k // min(timing.shrink, 10), timing.device, 4
        )
        pair = (
            partial(f, *data, **task(data[0])) for f in (calibration_summary, calibration_report)
        )
        name = "`calibration_summary`, {:,} × {:,}".format(*data[0].shape)
        yield once.compare(name, "the report", *pair)

    def classwise(k: int) -> Work:
        data = multiclass(10_000 // timing.shrink, k, timing.device)
        report = CalibrationReport(**task(data[0]), mode="classwise")
        report.update(*data)
        return report.summary

    name = f"A classwise report's `summary`, {10_000 // timing.shrink:,} × {classes:,}"
    yield once.compare(name, "a tenth of the classes", classwise(classes), classwise(classes // 10))


def groups(timing: Timing) -> Iterator[Row]:
    z, y = binary(10**6 // timing.shrink, timing.device)
    few, many = (torch.randint(n, y.shape, device=y.device) for n in (50, 1000 // timing.shrink))
    shares = torch.linspace(0, 7, 50).exp()
    cases = {
        "50 groups": few,
        "50 groups of very unequal size": torch.multinomial(shares, len(y), True).to(y.device),
        "50 groups, as a list of strings": [f"site {i}" for i in few.tolist()],
    }
    for name, given in cases.items():
        ours, plain = partial(group_report, z, y, given), partial(calibration_report, z, y)
        yield timing.compare(f"`group_report`, {len(y):,} in {name}", "no groups", ours, plain)

    def loop() -> None:
        for group in range(1000 // timing.shrink):
            rows = (many == group).nonzero()[:, 0]
            calibration_report(z[rows], y[rows])

    name = f"`group_report`, {len(y):,} in {1000 // timing.shrink:,} groups"
    yield timing.compare(name, "a loop of reports", partial(group_report, z, y, many), loop)


def selective(timing: Timing) -> Iterator[Row]:
    """The risk of 0.2 lies within the range of this data, so that the search has work to do."""
    for n in 10_000, 10**6:
        data = binary(max(n // timing.shrink, 1000), timing.device)
        pair = (
            epoch(x, data, 1024)
            for x in (partial(SelectiveReport, max_risk=0.2), CalibrationReport)
        )
        name = f"`SelectiveReport`, {len(data[0]):,} in batches of 1,024"
        yield timing.compare(name, "the report", *pair)


LARGE_UPDATES = {
    "`TemperatureFit.update`": partial(memory.method, TemperatureFit, "update"),
    "`GroupReport.update`": partial(
        memory.method, partial(GroupReport, group_names=[0, 1]), "update", groups=[0, 1, 0, 1]
    ),
}
