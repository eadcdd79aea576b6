"""Time the package beside an earlier commit of itself, interleaved in one process."""

import argparse
import importlib
import io
import logging
import re
import subprocess
import sys
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import lightning as L
import torch
from torch import Tensor
from torch.nn.functional import one_hot
from torch.utils.data import DataLoader

import torch_rankece
from benchmarks.markdown_table import print_table
from benchmarks.performance.real import CIFAR, IMAGENET
from benchmarks.performance.timing import HEADER, Timing, Work, binary, epoch, multiclass
from benchmarks.real_data import data_sets

CPU = torch.device("cpu")
Case = tuple[str, Callable[[ModuleType], Work]]  # its name, and its work with either package


def package_at(commit: str, folder: str) -> ModuleType:
    """Under another name, which works since the package's own imports are relative."""
    command = ["git", "archive", "--format=zip", "--prefix=earlier/", f"{commit}:torch_rankece"]
    archive = subprocess.check_output(command, cwd=Path(__file__).parents[1])
    zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
    sys.path.append(folder)
    return importlib.import_module("earlier")


def of_metric(name: str, data: Any, size: int, package: ModuleType, **options: Any) -> Work:
    return epoch(partial(getattr(package, name), **options), data, size)


def of_function(name: str, data: Any, package: ModuleType, **options: Any) -> Work:
    return partial(getattr(package.functional, name), *data, **options)


def of_update(name: str, data: Any, package: ModuleType, **options: Any) -> Work:
    return partial(getattr(package, name)(**options).update, *data)


def of_callback(data: Any, package: ModuleType, **options: Any) -> Work:
    class Model(L.LightningModule):
        def validation_step(self, batch: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
            return batch

    callback = package.CalibrationCallback(**options)
    trainer = L.Trainer(
        callbacks=[callback], accelerator="cpu", logger=False, enable_progress_bar=False
    )
    batches = list(zip(*(x.split(256) for x in data), strict=True))
    return partial(trainer.validate, Model(), DataLoader(batches, None), verbose=False)


def classes(count: int) -> dict[str, Any]:
    return {"task": "multiclass", "num_classes": count, "from_logits": True}


def simulated(shrink: int, earlier: ModuleType) -> Iterator[Case]:
    data, wide = binary(200_000 // shrink, CPU), multiclass(10_000 // shrink, 1000, CPU)
    metrics = [x for x in earlier.__all__ if hasattr(getattr(earlier, x), "compute")]
    for name in (x for x in metrics if x != "GroupReport"):
        yield f"`{name}`, binary in batches of 1,024", partial(of_metric, name, data, 1024)
    for name in "CalibrationReport", "RobustReport", "TemperatureFit":
        yield f"`{name}`, 1,000 classes", partial(of_metric, name, wide, 256, **classes(1000))
    options = classes(1000) | {"mode": "classwise"}
    yield "`RankECE`, 1,000 classes, classwise", partial(of_metric, "RankECE", wide, 256, **options)
    labels = (wide[0], (wide[0] > 8).long())
    options = {"task": "multilabel", "num_labels": 1000, "from_logits": True}
    yield "`RankECE`, 1,000 labels", partial(of_metric, "RankECE", labels, 256, **options)
    for name in "rank_ece", "calibration_report", "robust_report", "fit_temperature":
        yield f"`{name}`, binary", partial(of_function, name, data)
    groups = (*data, torch.arange(len(data[0])) % 50)
    yield "`group_report`, 50 groups", partial(of_function, "group_report", groups)
    few = multiclass(50_000 // shrink, 10, CPU)
    for more in {}, {"robust": True}, {"temperature": True}:
        yield (
            f"The callback, {more or 'by default'}",
            partial(of_callback, few, **classes(10), **more),
        )


def masks(shrink: int) -> Iterator[Case]:
    logits = torch.randn(6, 20, 256, max(256 // shrink, 4))
    index = torch.randint(20, logits[:, 0].shape)
    ones = one_hot(index, 20).movedim(-1, 1).byte().contiguous()
    forms = {
        "multilabel": (ones, {"task": "multilabel", "num_labels": 20, "from_logits": True}),
        "one-hot": (ones, classes(20)),
        "classwise": (index, classes(20) | {"mode": "classwise"}),
        "class indices": (index, classes(20)),
    }
    for name in "RobustReport", "BinnedECE", "RankECE", "TemperatureFit":
        for form, (target, options) in forms.items():
            yield f"`{name}`, masks, {form}", partial(of_update, name, (logits, target), **options)


def real(folder: Path) -> Iterator[Case]:
    found = dict(data_sets(folder))
    cifar, imagenet = found[CIFAR], found[IMAGENET]
    for model, data in ("Wide ResNet", cifar), ("ResNeXt", imagenet):
        for name in "CalibrationReport", "RobustReport", "TemperatureFit":
            yield f"`{name}`, {model}", partial(of_metric, name, data[:2], 256, **data.options)
    for model, data, groups in (
        ("Wide ResNet", cifar, torch.arange(len(cifar.target)) % 50),
        ("ResNeXt", imagenet, torch.arange(len(imagenet.target)) // 50),
    ):
        work = partial(of_function, "group_report", (*data[:2], groups), **data.options)
        yield f"`group_report`, {model}, {int(groups.max()) + 1:,} groups", work


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--only", default="", help="a pattern for the names of the rows")
    parser.add_argument("--repeats", type=int, default=11, help="timed pairs for each ratio")
    parser.add_argument("--quick", action="store_true", help="1/100 of the data, to try it out")
    parser.add_argument("--data", type=Path, help="also time real predictions")
    args = parser.parse_args()
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    timing = Timing(CPU, args.repeats, 100 if args.quick else 1)
    with tempfile.TemporaryDirectory() as folder:
        earlier = package_at(args.commit, folder)
        cases = [
            *simulated(timing.shrink, earlier),
            *masks(timing.shrink),
            *(real(args.data) if args.data else ()),
        ]
        rows = (
            timing.compare(name, args.commit, work(torch_rankece), work(earlier))
            for name, work in cases
            if re.search(args.only, name)
        )
        print_table("Beside an earlier commit", HEADER, rows)


if __name__ == "__main__":
    main()
