"""Time on real predictions, which are confident enough for the adaptive test to simulate."""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import torch
from torchmetrics.classification import BinaryCalibrationError

from benchmarks.performance.features import shifts_beside_lbfgs
from benchmarks.performance.timing import Row, Timing, epoch
from benchmarks.real_data import DataSet, data_sets
from torch_rankece import CalibrationReport
from torch_rankece.functional import calibration_report, calibration_summary, group_report

CIFAR, IMAGENET = "cifar10_wrn16_4_probs", "imagenet_resnext101_top1"


def in_groups(timing: Timing, name: str, data: DataSet, groups: torch.Tensor, **more: str) -> Row:
    options, count = data.options | more, int(groups.max()) + 1
    parts = [(data.preds[groups == i], data.target[groups == i]) for i in range(count)]
    ours = partial(group_report, *data[:2], groups, **options)

    def loop() -> None:
        for part in parts:
            calibration_report(*part, **options)

    return timing.compare(
        f"`group_report`, {name}, {count:,} groups", "a loop of reports", ours, loop
    )


def rows(timing: Timing, folder: Path) -> Iterator[Row]:
    found = dict(data_sets(folder))
    cifar, imagenet = found[CIFAR], found[IMAGENET]
    yield timing.compare(
        "`CalibrationReport`, ResNeXt, in batches of 1,024",
        "torchmetrics",
        epoch(CalibrationReport, imagenet[:2], 1024),
        epoch(BinaryCalibrationError, imagenet[:2], 1024),
    )
    index = torch.arange(len(cifar.target))
    yield in_groups(timing, "Wide ResNet, classwise", cifar, index % 10, mode="classwise")
    yield in_groups(timing, "Wide ResNet", cifar, index % 50)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a few of its labels have the probability 0
        pair = (
            partial(f, *cifar[:2], **cifar.options)
            for f in (calibration_summary, calibration_report)
        )
        yield timing.compare("`calibration_summary`, Wide ResNet", "the report", *pair)
    yield shifts_beside_lbfgs(
        timing, "Wide ResNet", cifar.preds.log().clamp(min=-100), cifar.target
    )
    once = Timing(timing.device, 1, timing.shrink)
    yield in_groups(once, "ResNeXt", imagenet, torch.arange(len(imagenet.target)) // 50)
