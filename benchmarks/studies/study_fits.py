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

from benchmarks.markdown_table import Table
from benchmarks.real_data import DataSet, data_sets, halves, log_loss, rows_of
from benchmarks.studies.study_summary import calibrated, labels, rare_events
from torch_rankece.functional import fit_calibration

METHODS = "none", "shift", "temperature", "temperature_shift", "matrix"
SIZES = 200, 1000, None


def ours(data: DataSet, method: str = "auto") -> Any:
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


def of_peer(fit: Callable[[DataSet], Any], first: DataSet, second: DataSet) -> tuple[float, float]:
    """Return a peer's loss and the seconds of its fit, which it makes for each label in turn."""
    if first.target.ndim == 2:
        columns = (
            [x._replace(preds=x.preds[:, k], target=x.target[:, k]) for x in (first, second)]
            for k in range(first.target.shape[1])
        )
        losses, times = zip(*(of_peer(fit, *pair) for pair in columns), strict=True)
        return np.mean(losses), sum(times)
    start = time.process_time()
    try:
        fitted = fit(first)
    except ValueError:  # A rare label may be absent, and the peer then leaves it as it is.
        return log_loss(second), 0
    seconds, new = time.process_time() - start, fitted.predict_proba(probabilities(second))
    return log_loss(DataSet(torch.tensor(new), second.target, {"from_logits": False})), seconds


def judge(
    data: DataSet, n: int | None, splits: int, seed: int, peers: tuple[Any, ...] = ()
) -> dict[str, float]:
    """Return the mean losses on the other half, the forecast of that of "auto", and the times."""
    torch.manual_seed(seed)
    found = defaultdict(list)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for _ in range(splits):
            first, second = halves(data)
            first = rows_of(first, torch.randperm(len(first.target))[:n])
            second = second._replace(preds=second.preds.double())
            mixes = first.options.get("num_classes", 0) > 2
            for method in (*METHODS[: None if mixes else -1], "auto"):
                start = time.process_time()
                result = ours(first, method)
                seconds = time.process_time() - start
                found[method].append(log_loss(second._replace(preds=result(second.preds))))
            found["forecast"].append(result.after["log_loss"])
            found["seconds"].append(seconds)
            for peer in peers:
                loss, seconds = of_peer(peer, first, second)
                found[peer.__name__].append(loss)
                found[f"seconds of {peer.__name__}"].append(seconds)
    means = {key: float(np.mean(x)) for key, x in found.items()}
    return means | {"best": min(means[x] for x in METHODS if x in means)}


def real_tables(folder: Path, splits: int, seed: int) -> Iterator[Table]:
    peers = (probmetrics, scikit_learn)[importlib.util.find_spec("probmetrics") is None :]
    names, files = [x.__name__ for x in peers], dict(data_sets(folder))
    found = {
        n: {name: judge(data, n, splits, seed, peers) for name, data in files.items()}
        for n in SIZES
    }
    keys = ["none", "temperature", "best", "auto", "forecast", *names]
    times = ["seconds", *(f"seconds of {x}" for x in names)]
    yield (
        "The log loss on one half, after fitting on all of the other",
        ["File", *keys, *times],
        (
            [name, *(f"{x[key]:.3f}" for key in keys), *(f"{x[key]:.2f}" for key in times)]
            for name, x in found[None].items()
        ),
    )
    ratios = [(x, "best") for x in ("auto", "temperature", "temperature_shift", *names)]
    ratios.append(("forecast", "auto"))
    yield (
        "Ratios of the log loss, as means over the files",
        ["Fitted rows", *(f"{a} / {b}" for a, b in ratios)],
        (
            [
                f"{n:,}" if n else "All",
                *(f"{np.mean([x[a] / x[b] for x in found[n].values()]):.3f}" for a, b in ratios),
            ]
            for n in SIZES
        ),
    )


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
        fits = (ours(draw(n)) for _ in range(repeats))
        loss = np.mean([log_loss(new._replace(preds=fit(new.preds))) for fit in fits])
        return f"{loss / log_loss(new) - 1:.2%}"

    sizes = 200, 1000, 5000
    rows = ([name, *(cost(draw, n) for n in sizes)] for name, draw in CALIBRATED.items())
    yield (
        "What a fit adds to a calibrated model's loss",
        ["Model", *(f"n = {n:,}" for n in sizes)],
        rows,
    )
