"""The metrics that are run on real devices and on pretended ones."""

from functools import partial

import torch

from tests.support import multiclass
from torch_rankece import (
    SKCE,
    BinnedECE,
    CalibrationDiagnosis,
    CalibrationReport,
    CalibrationTest,
    GroupReport,
    MultiscaleECE,
    RankECE,
    RobustReport,
    SmoothECE,
    TemperatureFit,
)

MAKERS = [
    CalibrationReport,
    partial(CalibrationReport, resolution=256),
    partial(RankECE, ties="random"),
    BinnedECE,
    partial(BinnedECE, n_bins=[0, 0.3, 1]),
    partial(BinnedECE, strategy="quantile"),
    SKCE,
    partial(SKCE, kernel="gaussian"),
    partial(SKCE, estimator="linear"),
    MultiscaleECE,
    RobustReport,
    SmoothECE,
    CalibrationDiagnosis,
    partial(CalibrationTest, method="kuiper"),
]


def fitted_and_grouped(device, **options):
    """What the temperature, the groups and the summary give for each task."""
    (logits, y), groups = multiclass(600), torch.arange(600) % 3
    hits = torch.bernoulli(logits.sigmoid(), generator=torch.Generator().manual_seed(0)).long()
    for target, task in (
        (y, {"task": "multiclass", "num_classes": 4, "ignore_index": 3}),
        (hits, {"task": "multilabel", "num_labels": 4}),
    ):
        data = [x.to(device) for x in (logits.half(), target, groups)]
        task |= {"from_logits": True} | options
        yield TemperatureFit(**task)(*data[:2])
        if task["task"] == "multiclass":
            yield TemperatureFit(class_shifts=True, **task)(*data[:2])
        for store in {}, {"robust": True}, {"resolution": 32}:
            metric = GroupReport(group_names=[2, 0, 1], **task, **store)
            yield metric(*data) | {"summary": torch.tensor(list(metric.summary().encode()))}
