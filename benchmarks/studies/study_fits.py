"""How good the choice of `fit_calibration` is, fitted on one half and judged on the other."""

import importlib.util
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from benchmarks.markdown_table import Table
from benchmarks.real_data import DataSet, data_sets, halves, log_loss, rows_of
from benchmarks.studies.study_summary import calibrated, labels, rare_events
from torch_rankece.functional import fit_calibration, multiscale_ece

LINEAR = "none", "shift", "temperature", "temperature_shift", "matrix"
OURS = {"temperature": "temperature", "linear": LINEAR, "auto": "auto"}
ROWS, FEW_ROWS = 5000, 200
# These files hold the predictions of networks that were trained for their task.
NETWORKS = "cifar10", "imagenet", "pathmnist"


def ours(data: DataSet, method: Any = "auto") -> Any:
    return fit_calibration(*data[:2], method=method, cluster=data.cluster, **data.options)


def probabilities(data: DataSet) -> np.ndarray:
    """Return the predictions as the peers take them, with a column for each class."""
    x, is_distribution = data.preds.double(), data.preds.ndim == 2
    if data.options["from_logits"]:
        x = x.softmax(1) if is_distribution else x.sigmoid()
    x = x if is_distribution else torch.stack([1 - x, x], 1)
    return (x / x.sum(1, keepdim=True)).numpy()


def probmetrics(data: DataSet) -> Any:
    """Fit its default: Platt's fit for two classes, and structured matrix scaling for more."""
    from probmetrics.calibrators import get_calibrator

    return get_calibrator("logistic").fit(probabilities(data), data.target.numpy())


def scikit_learn(data: DataSet) -> Any:
    """Fit `CalibratedClassifierCV` to log-probabilities: a sigmoid, or for more a temperature."""
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.calibration import CalibratedClassifierCV
    from sklearn.frozen import FrozenEstimator

    class Given(ClassifierMixin, BaseEstimator):
        def fit(self, p: Any, y: Any) -> "Given":
            self.classes_ = np.arange(p.shape[1])
            return self

        def decision_function(self, p: Any) -> Any:
            log_p = np.log(p.clip(1e-12))
            return np.diff(log_p)[:, 0] if p.shape[1] == 2 else log_p

        def predict(self, p: Any) -> Any:
            return p.argmax(1)

    p, y = probabilities(data), data.target.numpy()
    method = "sigmoid" if p.shape[1] == 2 else "temperature"
    frozen, one_split = FrozenEstimator(Given().fit(p, y)), [(np.arange(len(y)),) * 2]
    return CalibratedClassifierCV(frozen, method=method, cv=one_split).fit(p, y)


def of_peer(fit: Callable[[DataSet], Any], first: DataSet, second: DataSet) -> DataSet:
    """Return the second half after a peer's fit to the first, which it makes label by label."""
    if first.target.ndim == 2:
        columns = (
            [x._replace(preds=x.preds[:, k], target=x.target[:, k]) for x in (first, second)]
            for k in range(first.target.shape[1])
        )
        new = torch.stack([of_peer(fit, *pair).preds for pair in columns], 1)
    else:
        try:
            new = torch.tensor(fit(first).predict_proba(probabilities(second))).double()
        except ValueError:  # A rare label may be absent, and the peer then leaves it as it is.
            new = torch.tensor(probabilities(second))
        new = new if second.preds.ndim == 2 else new[:, 1]
    return second._replace(preds=new, options=second.options | {"from_logits": False})


def of_ours(method: Any, first: DataSet, second: DataSet) -> DataSet:
    return second._replace(preds=ours(first, method)(second.preds))


def judge(
    data: DataSet, n: int | None, splits: int, seed: int, fits: dict[str, Any]
) -> dict[str, dict[str, float]]:
    """Return each fit's mean loss and error in points on the other half, and its seconds."""
    torch.manual_seed(seed)
    found = defaultdict(list)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for _ in range(splits):
            first, second = halves(data)
            first = rows_of(first, torch.randperm(len(first.target))[:n])
            second = second._replace(preds=second.preds.double())
            for name, fit in {"raw": lambda _, second: second, **fits}.items():
                start = time.process_time()
                new = fit(first, second)
                seconds = time.process_time() - start
                square = float(multiscale_ece(*new[:2], **new.options))
                found[name].append((log_loss(new), square, seconds))
    means = {name: np.mean(x, 0) for name, x in found.items()}
    return {
        name: {"loss": loss, "error": 100 * max(square, 0) ** 0.5, "seconds": seconds}
        for name, (loss, square, seconds) in means.items()
    }


def compared(
    title: str, sets: dict[str, DataSet], n: int, splits: int, seed: int
) -> Iterator[Table]:
    """Yield a table of each set, and one of means, with losses and times as ratios to "auto"."""
    peers = (probmetrics, scikit_learn)[importlib.util.find_spec("probmetrics") is None :]
    fits = {name: partial(of_ours, method) for name, method in OURS.items()}
    fits |= {x.__name__: partial(of_peer, x) for x in peers}
    found = {name: judge(data, n, splits, seed, fits) for name, data in sets.items()}
    names = ["raw", *fits]
    yield (
        f"{title}: the log loss (and error) on one half, after fitting on up to {n:,} other rows",
        ["Predictions", *names],
        (
            [name, *(f"{x[fit]['loss']:.3f} ({x[fit]['error']:.1f})" for fit in names)]
            for name, x in found.items()
        ),
    )

    def means(key: str) -> Iterator[str]:
        for fit in names:
            values = [
                x[fit][key] / (1 if key == "error" else x["auto"][key]) for x in found.values()
            ]
            yield f"{np.mean(values):.3f} ({min(values):.3f} to {max(values):.3f})"

    keys = {"loss": "Loss / auto's", "error": "Error in points", "seconds": "Time / auto's"}
    yield f"{title}: means", ["", *names], ([text, *means(key)] for key, text in keys.items())


def real_tables(folder: Path, splits: int, seed: int) -> Iterator[Table]:
    files = dict(data_sets(folder))
    networks = {name: x for name, x in files.items() if name.startswith(NETWORKS)}
    others = {name: x for name, x in files.items() if name not in networks}
    for title, sets, n in (
        ("Real networks", networks, ROWS),
        ("Other real predictions", others, ROWS),
        ("All real predictions", files, FEW_ROWS),
    ):
        if sets:
            yield from compared(title, sets, n, splits, seed)


def trained(classes: int, smoothing: float) -> DataSet:
    """Train a network on classes that are overlapping clouds of points, and predict new points."""
    cloud = torch.randint(4 * classes, (50_000,))
    spread = (0.3 * torch.randn(len(cloud), 1)).exp()  # Some points are harder than others.
    x, y = torch.randn(4 * classes, 16)[cloud] + spread * torch.randn(len(cloud), 16), cloud // 4
    layers = nn.Linear(16, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, classes)
    model = nn.Sequential(*layers)
    optimiser = torch.optim.AdamW(model.parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps := 2000)
    for batch in torch.randint(10_000, (steps, 128)):
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(x[batch]), y[batch], label_smoothing=smoothing).backward()
        optimiser.step()
        schedule.step()
    options = {"task": "multiclass", "num_classes": classes, "from_logits": True}
    return DataSet(model(x[10_000:]).detach(), y[10_000:], options)


def network_tables(splits: int, seed: int) -> Iterator[Table]:
    torch.manual_seed(seed)
    sets = {
        f"{classes} classes, label smoothing {smoothing}": trained(classes, smoothing)
        for classes in (2, 10, 30)
        for smoothing in (0, 0.1)
    }
    yield from compared("Networks that the study trains", sets, ROWS, splits, seed)


CALIBRATED = {
    "Binary": calibrated,
    "Binary, 2% events": partial(rare_events, 0.02, 1),
    "10 classes": lambda n: calibrated(n, 10, scale=3),
    "6 labels": partial(labels, mean=-2),
}


def calibrated_tables(repeats: int, seed: int) -> Iterator[Table]:
    def cost(draw: Callable[[int], DataSet], n: int) -> str:
        torch.manual_seed(seed)
        new = draw(50_000)
        losses = []
        for data in (draw(n) for _ in range(repeats)):
            auto = ours(data)
            fits = auto, ours(data, LINEAR) if auto.method == "spline" else auto
            losses.append([log_loss(new._replace(preds=fit(new.preds))) for fit in fits])
        return "{:.2%} ({:.2%})".format(*np.mean(losses, 0) / log_loss(new) - 1)

    sizes = 200, 1000, 5000
    rows = ([name, *(cost(draw, n) for n in sizes)] for name, draw in CALIBRATED.items())
    yield (
        "What a fit adds to a calibrated model's loss (and without the spline)",
        ["Model", *(f"n = {n:,}" for n in sizes)],
        rows,
    )
    yield from network_tables(max(repeats // 10, 1), seed)
