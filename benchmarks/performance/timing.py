"""Running time, as ratios to a peer that runs interleaved with us."""

import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader
from torchmetrics import Metric
from torchmetrics.classification import BinaryCalibrationError, MulticlassCalibrationError

from torch_rankece import BinnedECE, CalibrationReport, RankECE, RobustReport
from torch_rankece.functional import (
    calibration_diagnosis,
    calibration_report,
    calibration_test,
    compare_calibration,
    multiscale_ece,
    rank_ece,
    robust_report,
    skce,
    smooth_ece,
)

Row = tuple[str, ...]
Work = Callable[[], Any]
HEADER = ("Work", "Against", "Ours (ms)", "Other (ms)", "Ratio")


def seconds(work: Work, device: torch.device) -> float:
    def now() -> float:
        if device.type != "cpu":
            getattr(torch, device.type).synchronize()
        return time.perf_counter()

    start = now()
    work()
    return now() - start


def rounded(x: float) -> str:
    return f"{x:,.0f}" if x >= 10 else f"{x:.2g}"


def binary(n: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Calibrated float32 predictions, uniform on [0, 1]."""
    z = torch.rand(n, dtype=torch.float64).float()
    return z.to(device), (torch.rand(n) < z).long().to(device)


def multiclass(
    n: int, classes: int, device: torch.device, scale: float = 8
) -> tuple[Tensor, Tensor]:
    """The logits of a confident and somewhat overconfident classifier."""
    logits = scale * torch.randn(n, classes)
    target = torch.multinomial((logits / 1.2).softmax(1), 1)[:, 0]
    return logits.to(device), target.to(device)


def epoch(make: Callable[[], Metric], data: tuple[Tensor, Tensor], batch_size: int) -> Work:
    """All updates and one compute."""
    batches = list(zip(*(x.split(batch_size) for x in data), strict=True))

    def work() -> Any:
        metric = make()
        for batch in batches:
            metric.update(*batch)
        return metric.compute()

    return work


def validation(data: tuple[Tensor, Tensor], batch_size: int, by_callback: bool) -> Work:
    """An epoch of a Trainer that logs rankECE alone, by the callback or else by the metric."""
    import lightning as L  # which the other rows can do without

    from torch_rankece import CalibrationCallback

    class Model(L.LightningModule):
        def __init__(self) -> None:
            super().__init__()
            self.metric = RankECE()

        def validation_step(self, batch: tuple[Tensor, Tensor]) -> dict[str, Tensor]:
            if not by_callback:
                self.metric.update(*batch)
                self.log("val_rank_ece", self.metric)
            return {"probs": batch[0], "target": batch[1]}

    trainer = L.Trainer(
        callbacks=[CalibrationCallback(keys=["rank_ece"])] if by_callback else [],
        accelerator=data[0].device.type,
        devices=1,
        logger=False,
        enable_progress_bar=False,
    )
    batches = list(zip(*(x.split(batch_size) for x in data), strict=True))
    return partial(trainer.validate, Model(), DataLoader(batches, None), verbose=False)


def repeated(call: Callable[..., Any], batch: tuple[Tensor, Tensor], times: int) -> Work:
    def work() -> None:
        for _ in range(times):
            call(*batch)

    return work


def plain_rank_ece(z: Tensor, y: Tensor) -> Tensor:
    z, order = z.sort()
    residual = y[order] - z
    return (residual[1:] * residual[:-1]).sum() / len(z)


class Timing:
    def __init__(self, device: torch.device, repeats: int, shrink: int) -> None:
        self.device, self.repeats, self.shrink = device, repeats, shrink

    def compare(self, name: str, against: str, ours: Work, other: Work, calls: int = 1) -> Row:
        """The median of the ratios of back-to-back runs, after one pair to warm up."""
        pairs = [
            (seconds(ours, self.device), seconds(other, self.device))
            for _ in range(self.repeats + 1)
        ][1:]
        times = (rounded(1e3 * statistics.median(x) / calls) for x in zip(*pairs, strict=True))
        return name, against, *times, f"{statistics.median(a / b for a, b in pairs):.2f}"

    def epochs(self) -> Iterator[Row]:
        for n in 10**6 // self.shrink, 10**7 // self.shrink:
            data = binary(n, self.device)
            peer = epoch(BinaryCalibrationError, data, 1024)
            for kind in RankECE, BinnedECE, CalibrationReport:
                name = f"`{kind.__name__}`, {n:,} in batches of 1,024"
                yield self.compare(name, "torchmetrics", epoch(kind, data, 1024), peer)
        yield self.compare(
            f"The callback with `keys=['rank_ece']`, {n:,} in batches of 65,536",
            "`RankECE` in the same Trainer",
            validation(data, 65_536, by_callback=True),
            validation(data, 65_536, by_callback=False),
        )
        for n, classes, size in (10_000, 10, 128), (50_000, 1000, 256):
            data = multiclass(n // self.shrink, classes, self.device)
            ours = partial(RankECE, task="multiclass", num_classes=classes, from_logits=True)
            yield self.compare(
                f"`RankECE`, {len(data[0]):,} × {classes:,} logits in batches of {size}",
                "torchmetrics",
                epoch(ours, data, size),
                epoch(partial(MulticlassCalibrationError, classes), data, size),
            )
        data = tuple(x.view(-1, 500, 500) for x in binary(10**8 // self.shrink, self.device))
        yield self.compare(
            f"`RobustReport`, {data[0].numel():,} pixels in batches of 8 × 500 × 500",
            "torchmetrics",
            epoch(RobustReport, data, 8),
            epoch(BinaryCalibrationError, data, 8),
        )

    def updates(self) -> Iterator[Row]:
        batch, calls = binary(256, self.device), 2000 // self.shrink
        for kind in RankECE, BinnedECE:
            for validate in True, False:
                metrics = (
                    kind(validate_args=validate),
                    BinaryCalibrationError(validate_args=validate),
                )
                ours, peer = (repeated(metric.update, batch, calls) for metric in metrics)
                name = f"`{kind.__name__}.update` of 256, `validate_args={validate}`"
                yield self.compare(name, "torchmetrics", ours, peer, calls)

    def functions(self) -> Iterator[Row]:
        data = binary(10**7 // self.shrink, self.device)
        yield self.compare(
            f"`rank_ece`, {len(data[0]):,}",
            "plain sort, gather and product",
            partial(rank_ece, *data),
            partial(plain_rank_ece, *data),
        )
        data = binary(10**6 // self.shrink, self.device)
        for kernel in "laplace", "gaussian":
            ours = partial(skce, *data, kernel=kernel)
            name = f"`skce`, {kernel}, {len(data[0]):,}"
            yield self.compare(name, "`rank_ece`", ours, partial(rank_ece, *data))

    def confident(self) -> Iterator[Row]:
        """Models so sure of themselves, and just wrong enough, that all 9,999 draws are made."""
        for n in 10**4, 10**6 // self.shrink:
            doubt = torch.randn(n, dtype=torch.float64).exp()
            z = (doubt * 9 / doubt.sum()).float().to(self.device)
            y = torch.zeros_like(z, dtype=torch.int64)
            y[z.argsort()[-21 * (n // 100) :: n // 100]] = 1
            yield self.compare(
                f"`calibration_report`, {n:,} very confident",
                "the same, uniform",
                partial(calibration_report, z, y),
                partial(calibration_report, *binary(n, self.device)),
            )

    def classwise(self) -> Iterator[Row]:
        n = 50_000 // self.shrink
        ours = partial(
            CalibrationReport,
            task="multiclass",
            num_classes=1000,
            mode="classwise",
            from_logits=True,
        )
        other = epoch(CalibrationReport, binary(1000 * n, self.device), 256_000)
        cases = [
            (8, "macro", ""),
            (25, "macro", ", so confident that classes are simulated"),
            (25, None, ", the same with `average=None`"),
        ]
        for scale, average, note in cases:
            data = multiclass(n, 1000, self.device, scale)
            yield self.compare(
                f"Classwise `CalibrationReport`, {n:,} × 1,000{note}",
                f"binary, {1000 * n:,}",
                epoch(partial(ours, average=average), data, 256),
                other,
            )

    def growth(self) -> Iterator[Row]:
        batch, calls = binary(256, self.device), 20
        old = RankECE()
        repeated(old, batch, 10_000 // self.shrink)()
        young = [RankECE() for _ in range(self.repeats + 1)]
        for metric in young:
            repeated(metric, batch, 10)()
        yield self.compare(
            f"`forward` after {10_000 // self.shrink:,} batches",
            "after 10",
            repeated(old, batch, calls),
            lambda: repeated(young.pop(), batch, calls)(),
            calls,
        )
        large, small = (binary(n // self.shrink, self.device) for n in (10**7, 10**6))
        for kind in RankECE, CalibrationReport:
            name = f"`{kind.__name__}`, {len(large[0]):,}"
            yield self.compare(name, "a tenth", epoch(kind, large, 1024), epoch(kind, small, 1024))
        functions = {
            "`multiscale_ece`": multiscale_ece,
            "`compare_calibration`": lambda z, y: compare_calibration(z, z**1.1, y),
            "`robust_report`": robust_report,
            "`smooth_ece`": smooth_ece,
            "`calibration_test`, kuiper": partial(calibration_test, method="kuiper"),
            "`calibration_diagnosis`": calibration_diagnosis,
        }
        for name, function in functions.items():
            works = partial(function, *large), partial(function, *small)
            yield self.compare(f"{name}, {len(large[0]):,}", "a tenth", *works)
