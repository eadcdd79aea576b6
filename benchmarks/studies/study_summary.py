"""Whether the summary reassures only where it should, and whether its advice helps."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from benchmarks.markdown_table import Table
from benchmarks.real_data import DataSet, data_sets, halves, log_loss, rows_of
from benchmarks.studies.clustered_cases import CASES as CLUSTERED
from torch_rankece import CalibrationReport
from torch_rankece.functional import calibration_summary, fit_calibration

Design = Callable[[], DataSet]
LINEAR = ["none", "shift", "temperature", "temperature_shift", "matrix"]  # A layer can hold these.
LOGITS = {"from_logits": True}
_SMALL = 1000  # With no more rows, a split's gain is so noisy that it takes ten times the splits.


def binary(true: Tensor, model: Tensor, **options: object) -> DataSet:
    return DataSet(model, torch.bernoulli(true.sigmoid()).long(), LOGITS | options)


def multiclass(true: Tensor, model: Tensor, **options: object) -> DataSet:
    task = {"task": "multiclass", "num_classes": true.shape[1]}
    return DataSet(model, torch.multinomial(true.softmax(1), 1)[:, 0], LOGITS | task | options)


def normal(*shape: int, scale: float = 2) -> Tensor:
    return scale * torch.randn(shape, dtype=torch.float64)


def rare_events(rate: float, factor: float, n: int, **options: object) -> DataSet:
    chance = (rate * (normal(n, scale=1) - 0.5).exp()).clamp(max=0.3)
    return binary(chance.logit(), (factor * chance).logit(), **options)


def very_accurate(n: int, classes: int) -> DataSet:
    """99.5% right and 99.99% sure, of an answer that is any of the classes."""
    spread, answer = (
        (normal(n, 1, scale=1) - 0.5).exp(),
        one_hot(torch.randint(classes, (n,)), classes),
    )
    true, model = (
        torch.where(answer > 0, 1 - x * spread, x * spread / (classes - 1)).log()
        for x in (5e-3, 1e-4)
    )
    return (
        binary(true.diff()[:, 0], model.diff()[:, 0]) if classes == 2 else multiclass(true, model)
    )


def long_tail(n: int, classes: int, ratio: float, **options: object) -> DataSet:
    """Trained on balanced classes, of which the first is `ratio` times as common as the last."""
    model = normal(n, classes, scale=2.5)
    return multiclass(model - torch.linspace(0, np.log(ratio), classes), model, **options)


def wave(n: int, waves: int, height: float, square: bool = True) -> DataSet:
    z = 0.2 + 0.6 * torch.rand(n, dtype=torch.float64)
    curve = (2 * np.pi * waves * (z - 0.2) / 0.6).sin()
    return binary((z + height * (curve.sign() if square else curve)).logit(), z.logit())


def distorted(
    shape: tuple[int, ...], model: Callable[[Tensor], Tensor], scale: float = 2, **options: object
) -> DataSet:
    true = normal(*shape, scale=scale)
    return (binary if len(shape) == 1 else multiclass)(true, model(true), **options)


def calibrated(*shape: int, scale: float = 2, **options: object) -> DataSet:
    return distorted(shape, torch.clone, scale, **options)


def labels(n: int, mean: float, shift: float = 0, count: int = 6) -> DataSet:
    true = normal(n, count) + mean
    return binary(true, true + shift, task="multilabel", num_labels=count)


def in_groups(data: DataSet, groups: int) -> DataSet:
    return data._replace(groups=np.arange(len(data.target)) % groups)


def clustered(name: str) -> DataSet:
    data = CLUSTERED[name](np.random.default_rng(int(torch.randint(2**31, ()))), lambda z: z)
    preds, target = (torch.as_tensor(data.pop(key)) for key in ("preds", "target"))
    return DataSet(preds, target, data | {"robust": True})


def dependent_classes(units: int, classes: int) -> DataSet:
    """Calibrated, but the 50 rows of a unit share most of their logits and all of their noise."""
    logits = (normal(units, 1, classes) + normal(units, 50, classes, scale=0.7)).flatten(0, 1)
    unit = torch.arange(units).repeat_interleave(50)
    gumbel = -torch.empty(units, classes).exponential_().log()
    return multiclass(logits, logits)._replace(
        target=(logits + gumbel[unit]).argmax(1), cluster=unit
    )


def focal(n: int, gamma: float = 3) -> DataSet:
    """The true probabilities for which these predictions have the least focal loss."""
    q = normal(n, 10, scale=1.5).softmax(1)
    true = q / ((1 - q) ** gamma - gamma * (1 - q) ** (gamma - 1) * q * q.log())
    return multiclass(true.log(), q.log())


def confused(n: int) -> DataSet:
    """The model tells the first two classes apart far better than it can, and the rest rightly."""
    model = normal(n, 6)
    mean = model[:, :2].mean(1, keepdim=True)
    return multiclass(torch.cat([mean + (model[:, :2] - mean) / 4, model[:, 2:]], 1), model)


def by_group(n: int, shift: float = 1) -> DataSet:
    true, group = normal(n), torch.arange(n) % 4
    return in_groups(binary(true, true + shift * torch.tensor([1, -1, 0.5, 0])[group]), 4)


def sharpened_by_group(n: int) -> DataSet:
    true, group = normal(n, 5), torch.arange(n) % 3
    return in_groups(multiclass(true, true * torch.tensor([0.5, 1, 2])[group, None]), 3)


def favoured_by_group(n: int) -> DataSet:
    true, group = normal(n, 4, scale=1), torch.arange(n) % 4
    return in_groups(multiclass(true, true + 0.7 * one_hot(group)), 4)


MISCALIBRATED: dict[str, Design] = {
    **{
        f"{rate:.1%} events, predicted {words}, n = {n:,}": partial(rare_events, rate, factor, n)
        for rate, n in ((0.001, 20_000), (0.005, 2000), (0.005, 20_000), (0.02, 2000))
        for factor, words in ((2, "twice"), (3, "thrice"), (1 / 2, "half"), (1 / 3, "a third"))
    },
    "0.5% events, predicted half, robust": partial(rare_events, 0.005, 1 / 2, 10_000, robust=True),
    "99.5% right, 99.99% sure, binary": partial(very_accurate, 10_000, 2),
    "99.5% right, 99.99% sure, 10 classes": partial(very_accurate, 2000, 10),
    "Long tail, 10 classes, 10 to 1": partial(long_tail, 2000, 10, 10),
    "Long tail, 30 classes, 3 to 1": partial(long_tail, 1200, 30, 3),
    "Long tail, 100 classes, 10 to 1": partial(long_tail, 5000, 100, 10),
    "Long tail, 10 classes, 10 to 1, robust": partial(long_tail, 2000, 10, 10, robust=True),
}
OSCILLATING: dict[str, Design] = {
    "Square wave, m = 500, c = 0.2, n = 3,000": partial(wave, 3000, 500, 0.199),
    "Square wave, m = 100, c = 0.12, n = 2,000": partial(wave, 2000, 100, 0.12),
    "Sine wave, m = 1,000, c = 0.1, n = 20,000": partial(wave, 20_000, 1000, 0.1, False),
}
SLIGHT: dict[str, Design] = {
    "Shifted by 0.04, n = 300,000": partial(distorted, (300_000,), lambda x: x + 0.04),
    "5 classes, sharpened by 1.03, n = 200,000": partial(
        distorted, (200_000, 5), lambda x: 1.03 * x
    ),
}
CALIBRATED: dict[str, Design] = {
    **{
        f"{name}, n = {n:,}": partial(draw, n)
        for n in (30, 60, 300, 5000)
        for name, draw in {
            "Binary": calibrated,
            "Binary, 1% events": partial(rare_events, 0.01, 1),
            "2 classes": lambda n: calibrated(n, 2),
            "10 classes": lambda n: calibrated(n, 10, scale=4),
            "100 classes": lambda n: calibrated(n, 100, scale=4),
            "5 classes, classwise": lambda n: calibrated(n, 5, mode="classwise"),
            "6 labels": partial(labels, mean=-2),
            "5 classes in 4 groups": lambda n: in_groups(calibrated(n, 5), 4),
        }.items()
    },
    "30 images, robust": partial(clustered, "30 images"),
    "30 images in 15 groups, robust": lambda: in_groups(clustered("30 images"), 15),
    "150 images in 5 groups, robust": lambda: in_groups(clustered("150 images"), 5),
    "400 patients, robust": partial(clustered, "400 patients"),
    "Binary in 4 groups, n = 500": lambda: in_groups(calibrated(500), 4),
    "10 classes, 30 clusters": partial(dependent_classes, 30, 10),
    "3 classes, 200 clusters": partial(dependent_classes, 200, 3),
}
TO_MEND: dict[str, Design] = {
    "Label smoothing": partial(
        distorted, (6000, 10), lambda x: (0.9 * x.softmax(1) + 0.01).log(), 5
    ),
    "Focal loss": partial(focal, 6000),
    "Long tail": partial(long_tail, 6000, 20, 30),
    "Nearly separable, with a bias": partial(
        distorted, (8000, 4), lambda x: x / 10 + torch.tensor([3, 0, 0, -1]), 60
    ),
    "Trained with pos_weight": partial(rare_events, 0.02, 3, 10_000),
    "Groups with different shifts": partial(by_group, 8000),
    "Groups with different temperatures": partial(sharpened_by_group, 6000),
    "Groups that favour different classes": partial(favoured_by_group, 4000),
    "Doubled logits, n = 600": partial(distorted, (600,), lambda x: 2 * x),
    "Shifted by 0.7, n = 600": partial(distorted, (600,), lambda x: x + 0.7),
    "Noisy logits": partial(distorted, (4000, 8), lambda x: x + 1.5 * torch.randn_like(x)),
    "Cubed logits": partial(distorted, (4000,), lambda x: x + x**3 / 8),
    "Confused classes, which need the matrix": partial(confused, 8000),
    "A drift in rare events": partial(rare_events, 0.007, 1 / 2.2, 12_000),
    "Shifted labels": partial(labels, 3000, -3, 1),
}


def summary(data: DataSet, of_report: bool = False) -> str:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if not of_report:
            clusters = {} if data.cluster is None else {"cluster": data.cluster}
            return calibration_summary(
                data.preds, data.target, data.groups, **clusters, **data.options
            )
        report = CalibrationReport(**data.options)
        report.update(data.preds, data.target)
        return report.summary()


def shares(
    design: Design, repeats: int, seed: int = 0, of_report: bool = False
) -> dict[str, float]:
    """Of the summaries that find an error, call it slight, and say that no step is needed."""
    torch.manual_seed(seed)
    texts = [summary(design(), of_report) for _ in range(repeats)]
    found = np.array([text.startswith("An error") or "\n- " in text for text in texts])
    needless = np.array(["none is needed" in text for text in texts])
    return {
        "found": found.mean(),
        "slight": np.mean(["slight" in text for text in texts]),
        "none": needless.mean(),
        "none, if found": needless[found].sum() / max(found.sum(), 1),
    }


def advice(data: DataSet) -> str | None:
    """Return which fit the summary advises: "folded", "shared", "by group" or None.

    A folded fit is one that a layer can hold. A shared one may end in a spline.
    """
    step = summary(data).splitlines()[-1]
    if "call fit_calibration for each group" in step:
        return "by group"
    return "shared" if "fold=False" in step else "folded" if "call calibrate" in step else None


def mended(fitted_on: DataSet, data: DataSet, remedy: str) -> DataSet:
    """Return `data` after that remedy, made as the summary words it."""
    method = LINEAR if remedy == "folded" else "auto"

    def calibrated(own: DataSet) -> Tensor:
        options = {key: x for key, x in own.options.items() if key != "robust"}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return fit_calibration(*own[:2], method=method, cluster=own.cluster, **options)(
                data.preds
            )

    preds = calibrated(fitted_on)
    for name in np.unique(fitted_on.groups) if remedy == "by group" else ():
        own = rows_of(fitted_on, torch.tensor(fitted_on.groups == name))
        if own.preds.ndim > own.target.ndim:
            enough = (own.preds.argmax(1) != own.target).sum() >= 20
        else:
            enough = torch.minimum(own.target.sum(0), (1 - own.target).sum(0)).double().mean() >= 20
        if enough:
            rows = torch.tensor(data.groups == name)
            preds[rows] = calibrated(own)[rows]
    return data._replace(preds=preds)


def follow(design: Design, splits: int, seed: int = 0) -> tuple[float, float, float]:
    """Advise and fit on one half, and judge on the other.

    Return the gain of the best remedy and that of the advice, as shares of the log loss, and the
    share of splits in which the same advice comes again.
    """
    torch.manual_seed(seed)
    gains, advised, again = [], [], 0
    for _ in range(splits):
        first, second = halves(design())
        remedy, remedies = advice(first), ["shared", "by group"][: 1 if first.groups is None else 2]
        after = {x: mended(first, second, x) for x in {*remedies, remedy} if x}
        gain = {name: 1 - log_loss(x) / log_loss(second) for name, x in after.items()}
        gains.append([gain[x] for x in remedies])
        advised.append(gain.get(remedy, 0))
        again += remedy is not None and advice(after[remedy]) == remedy
    return np.mean(gains, axis=0).max(), np.mean(advised), again / splits


def advice_table(title: str, designs: dict[str, Design], splits: int, seed: int) -> Table:
    def row(name: str, design: Design) -> list[str]:
        own = splits * (10 if len(design().target) <= _SMALL else 1)
        best, advised, again = follow(design, own, seed)
        return [name, str(own), f"{best:.2%}", f"{advised:.2%}", f"{again:.1%}"]

    header = ["Model", "Splits", "Best remedy's gain", "The advice's gain", "Same advice again"]
    return title, header, (row(*x) for x in designs.items())


def summary_tables(repeats: int, seed: int) -> Iterator[Table]:
    def rows(designs: dict[str, Design], repeats: int, *keys: str) -> Iterator[list[str]]:
        for name, design in designs.items():
            found = shares(design, repeats, seed)
            yield [name, *(f"{found[key]:.1%}" for key in keys)]

    some, few = max(repeats // 2, 1), max(repeats // 10, 1)
    header = ["Model", "An error was found", "None is needed"]
    yield "Errors that matter", header, rows(MISCALIBRATED, some, "found", "none")
    header = ["Model", "An error was found", "None is needed, of those"]
    yield "Oscillating errors", header, rows(OSCILLATING, some, "found", "none, if found")
    yield (
        "Slight errors",
        ["Model", "An error was found", "Slight"],
        rows(SLIGHT, few, "found", "slight"),
    )
    yield "Calibrated models", ["Model", "Any finding"], rows(CALIBRATED, repeats, "found")
    yield advice_table("Following the advice", TO_MEND, few, seed)


def real_tables(folder: Path, splits: int, seed: int) -> Iterator[Table]:
    designs = {name: lambda data=data: data for name, data in data_sets(folder)}
    yield advice_table("Following the advice on real predictions", designs, splits, seed)
