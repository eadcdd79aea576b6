"""The launches, scratch memory and waits of an update on a large batch, beside their limits."""

import contextlib
import logging
import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import lightning as L
import torch
from torch import Tensor
from torch.utils.data import DataLoader

import torch_rankece
from benchmarks.performance.counter import Counter
from benchmarks.performance.pretend_device import PRETEND, Hollow
from benchmarks.performance.timing import Row, Timing
from torch_rankece import (
    CalibrationCallback,
    GroupReport,
    TemperatureFit,
    TemperatureScaler,
    calibrate,
)

HEADER = ("Large batch", "Update", "Launches", "Limit", "Waits", "Scratch (MiB)", "At 4 × the rows")
MOST_SCRATCH = 384 * 2**20
HALVES = torch.float16, torch.bfloat16
_FREE_LAUNCHES = 150
# These are the further launches that a million logits may take, by what is kept of them.
_TOP_CLASS, _FIT, _EACH_CLASS = 10, 30, 60
_BATCHES = 3  # The third batch of pixels is the first that overflows a sample of logits.


class Form(NamedTuple):
    """A kind of batch: the shapes of its logits and labels, and the options that read it."""

    logits: tuple[int, ...]
    target: tuple[int, ...]
    options: dict[str, Any]

    def batch(self, dtype: torch.dtype, device: torch.device, times: int = 1) -> dict[str, Tensor]:
        """Return random logits and labels, with `times` as many rows, and the rows' units."""
        rows = times * self.logits[0]
        logits = torch.randn(rows, *self.logits[1:], dtype=dtype, device=device)
        shape, dim = (rows, *self.target[1:]), self.options.get("class_dim", 1)
        if self.logits != self.target:
            target = torch.randint(self.logits[dim], shape, device=device)
        elif "num_classes" in self.options:
            target = torch.zeros(shape, dtype=torch.uint8, device=device)
            target.scatter_(dim, torch.randn_like(logits).argmax(dim, keepdim=True), 1)
        else:
            target = torch.randint(2, shape, dtype=torch.uint8, device=device)
        row = torch.arange(rows, device=device)
        units = {"groups": row % 2, "cluster": row // 2, "sample_weight": row + 1.0}
        return {"logits": logits, "target": target, **units}

    def limit(self, reports: int, fits: int) -> int:
        """Return the launches that are allowed for keeping so many reports and fits."""
        each_class = "mode" in self.options or "num_classes" not in self.options
        report = _EACH_CLASS if each_class else _TOP_CLASS
        fit = _EACH_CLASS if "num_labels" in self.options else _FIT
        millions = math.prod(self.logits) / 1e6
        return int(_FREE_LAUNCHES + millions * (reports * report + fits * fit))


_IMAGES, _PIXELS = (8, 19, 512, 512), (8, 512, 512)
_CLASSES = {"task": "multiclass", "num_classes": 19, "ignore_index": 255}
_WORDS = {"task": "multiclass", "num_classes": 50_257, "class_dim": -1, "ignore_index": -100}
FORMS = {
    "Pixels": Form(_IMAGES, _PIXELS, _CLASSES),
    "Pixels, classwise": Form(_IMAGES, _PIXELS, _CLASSES | {"mode": "classwise"}),
    "One-hot labels": Form(_IMAGES, _IMAGES, _CLASSES),
    "Multilabel masks": Form(
        _IMAGES, _IMAGES, {"task": "multilabel", "num_labels": 19, "ignore_index": 255}
    ),
    "Binary masks": Form((8, 1, 1024, 1024), (8, 1, 1024, 1024), {"ignore_index": 255}),
    "Two classes": Form((8, 2, 1024, 1024), (8, 1024, 1024), _CLASSES | {"num_classes": 2}),
    "A vocabulary": Form((4, 512, 50_257), (4, 512), _WORDS | {"next_token": True}),
}


class Cost(NamedTuple):
    launches: int
    waits: int
    scratch: int

    @classmethod
    def of(cls, work: Callable[[], Any]) -> "Cost":
        with Counter() as counter:
            work()
        return cls(counter.launches, counter.waits, counter.scratch)

    @classmethod
    def worst(cls, costs: list["Cost"]) -> "Cost":
        return cls._make(map(max, zip(*costs, strict=True)))


def of_metric(make: Callable[..., Any], units: tuple[str, ...], form: Form, batch: Any) -> Cost:
    metric = make(from_logits=True, **form.options)
    update = partial(
        metric.update, batch["logits"], batch["target"], **{x: batch[x] for x in units}
    )
    return Cost.worst([Cost.of(update) for _ in range(_BATCHES)])


def of_callback(options: dict[str, Any], units: tuple[str, ...], form: Form, batch: Any) -> Cost:
    """Return the cost of the dearest batch after an epoch's first, in a real Trainer."""
    costs = []

    class Counted(CalibrationCallback):
        def on_validation_batch_end(self, *args: Any, **kwargs: Any) -> None:
            costs.append(Cost.of(partial(super().on_validation_batch_end, *args, **kwargs)))

        def on_validation_epoch_end(self, *args: Any) -> None:
            """Nothing can be computed from tensors without values."""

    class Model(L.LightningModule):
        def __init__(self) -> None:
            super().__init__()
            self.head = torch.nn.Identity()

        def validation_step(self, _: Any) -> dict[str, Tensor]:
            given = {name: batch[name] for name in ("target", *units)}
            return {"logits": self.head(batch["logits"]), **given}

        def transfer_batch_to_device(self, *_: Any) -> dict[str, Tensor]:
            return {"target": batch["target"]}

    if options.get("scaler"):
        options = {"scaler": TemperatureScaler(num_labels=form.options.get("num_labels"))}
    callback = Counted(from_logits=True, **form.options, **options)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
    trainer = L.Trainer(callbacks=callback, accelerator="cpu", inference_mode=False, **quiet)
    trainer.validate(Model(), DataLoader(range(_BATCHES)), verbose=False)
    return Cost.worst(costs[1:])


def of_calibrate(form: Form, batch: Any) -> Cost:
    """Return the cost of the dearest batch. Nothing can be fitted to tensors without values."""
    costs = []

    def loader() -> Iterator[tuple[Tensor, Tensor]]:
        for _ in range(_BATCHES):
            with Counter() as counter:
                yield batch["logits"], batch["target"]
            costs.append(Cost(counter.launches, counter.waits, counter.scratch))
        raise InterruptedError

    with contextlib.suppress(InterruptedError):
        calibrate(torch.nn.Identity(), loader(), fold=False, step=lambda _, x: x, **form.options)
    return Cost.worst(costs)


class Update(NamedTuple):
    """A metric or a callback, with the numbers of reports and of fits that it keeps."""

    count: Callable[[Form, Any], Cost]
    reports: int = 1
    fits: int = 0


def _metric(make: Callable[..., Any], *units: str, **options: Any) -> Callable[[Form, Any], Cost]:
    return partial(of_metric, partial(make, **options), units)


def _callback(*units: str, **options: Any) -> Callable[[Form, Any], Cost]:
    return partial(of_callback, options, units)


_UNITS, _GROUPS = ("cluster", "sample_weight"), {"group_names": [0, 1]}
_PLAIN = {
    name: kind
    for name in torch_rankece.__all__
    if hasattr(kind := getattr(torch_rankece, name), "compute")
    and kind not in (GroupReport, TemperatureFit)
}
UPDATES = {
    **{f"`{name}`": Update(_metric(kind)) for name, kind in _PLAIN.items()},
    "`resolution=1024`": Update(_metric(_PLAIN["CalibrationReport"], resolution=1024)),
    "`RobustReport`, ids and weights": Update(_metric(_PLAIN["RobustReport"], *_UNITS)),
    "`GroupReport`": Update(_metric(GroupReport, "groups", **_GROUPS)),
    "`GroupReport`, robust": Update(_metric(GroupReport, "groups", robust=True, **_GROUPS)),
    "`TemperatureFit`": Update(_metric(TemperatureFit), 0, 1),
    "`TemperatureFit`, shifts": Update(_metric(TemperatureFit, class_shifts=True), 0, 1),
    "The callback": Update(_callback()),
    "The callback, `robust`": Update(_callback(robust=True)),
    "The callback, `resolution`": Update(_callback(resolution=1024)),
    "The callback, `figures`": Update(_callback(figures=True)),
    "The callback, `output_of`": Update(_callback(output_of="head")),
    "The callback, `group_by`": Update(_callback("groups", group_by="groups", **_GROUPS), 2),
    "The callback, `temperature`": Update(_callback(temperature=True), 1, 1),
    "The callback, `scaler`": Update(_callback(scaler=True), 1, 1),
    "The callback, `class_shifts`": Update(_callback(class_shifts=True), 1, 1),
    "The callback, `summary`": Update(_callback(summary=True), 1, 1),
    "`calibrate`": Update(of_calibrate, 0, 1),
}


def cost(form: str, update: str, dtype: torch.dtype, times: int = 1) -> Cost:
    with Hollow(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The checks read zeros in place of the batch's values.
        return UPDATES[update].count(FORMS[form], FORMS[form].batch(dtype, PRETEND, times))


def rows(shrink: int) -> Iterator[Row]:
    """Yield the dearer of the two half precisions for each case, or for a few if `shrink`ing."""
    logging.disable(logging.INFO)
    cases = [x for x in product(FORMS, UPDATES) if x[0] != "A vocabulary" or "shifts" not in x[1]]
    for form, update in cases[::shrink]:
        found, larger = (Cost.worst([cost(form, update, x, n) for x in HALVES]) for n in (1, 4))
        limit = FORMS[form].limit(*UPDATES[update][1:])
        figures = found.launches, limit, found.waits, found.scratch >> 20, larger.scratch >> 20
        yield form, update, *(f"{x:,}" for x in figures)


def times(timing: Timing) -> Iterator[Row]:
    """Time updates beside a forward pass of a small head, which is far less than a network's."""
    device = timing.device
    dtype = torch.bfloat16 if device.type == "cpu" else torch.float16
    for name, form in FORMS.items():
        if timing.shrink > 1 and name != "Pixels":
            continue
        form = form._replace(logits=(1, 19, 8, 8), target=(1, 8, 8)) if timing.shrink > 1 else form
        batch, (rows, channels, *rest) = form.batch(dtype, device), form.logits
        if "class_dim" in form.options:
            head, features = torch.nn.Linear(768, rest[0]), (rows, channels, 768)
        else:
            head, features = torch.nn.Conv2d(32, channels, 3, padding=1), (rows, 32, *rest)
        forward = partial(
            head.requires_grad_(False).to(device), torch.randn(features, device=device)
        )
        for kind in _PLAIN["CalibrationReport"], _PLAIN["RobustReport"], TemperatureFit:
            metric = kind(from_logits=True, **form.options)

            def update(metric: Any = metric, batch: Any = batch) -> None:
                metric.reset()
                metric.update(batch["logits"], batch["target"])

            yield timing.compare(f"`{kind.__name__}`: {name}", "a head's forward", update, forward)
