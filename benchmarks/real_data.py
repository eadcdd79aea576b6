"""Read a folder of real predictions, as `.npz` files.

Each holds `preds` or `logits`, and `target`. It may also hold `cluster`, and `subject` with
`subject_names`. Predictions of the shape of `target` are a multilabel task if the file has
`label_names`, and otherwise a binary model in each column.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid


class DataSet(NamedTuple):
    preds: Tensor
    target: Tensor
    options: dict[str, Any]
    cluster: Tensor | None = None
    groups: np.ndarray | None = None


def data_sets(folder: Path) -> Iterator[tuple[str, DataSet]]:
    for path in sorted(folder.rglob("*.npz")):
        file, name = np.load(path), path.stem
        options: dict[str, Any] = {"from_logits": "logits" in file}
        preds = torch.tensor(file["logits" if "logits" in file else "preds"])
        target = torch.tensor(file["target"]).long()
        if preds.ndim > target.ndim:
            options |= {"task": "multiclass", "num_classes": preds.shape[1]}
        elif "label_names" in file:
            options |= {"task": "multilabel", "num_labels": preds.shape[1]}
        elif preds.ndim == 2:
            for column in range(preds.shape[1]):
                yield f"{name}[{column}]", DataSet(preds[:, column], target[:, column], options)
            continue
        cluster = torch.tensor(file["cluster"]) if "cluster" in file else None
        groups = file["subject_names"][file["subject"]] if "subject" in file else None
        yield name, DataSet(preds, target, options, cluster, groups)


def rows_of(data: DataSet, rows: Tensor) -> DataSet:
    cluster, groups = (x if x is None else x[rows.numpy()] for x in (data.cluster, data.groups))
    return DataSet(data.preds[rows], data.target[rows], data.options, cluster, groups)


def halves(data: DataSet) -> tuple[DataSet, DataSet]:
    """Split the rows at random, keeping each cluster whole."""
    unit = torch.arange(len(data.target))
    if data.cluster is not None:
        unit = data.cluster.unique(return_inverse=True)[1]
    is_first = (torch.randperm(int(unit.max()) + 1) % 2 == 0)[unit]
    return rows_of(data, is_first), rows_of(data, ~is_first)


def log_loss(data: DataSet) -> float:
    """Return the mean log loss. A probability counts as at least 1e-12, to keep that finite."""
    x, y, is_distribution = data.preds.double(), data.target, data.preds.ndim > data.target.ndim
    if not data.options["from_logits"]:
        x = x.log() if is_distribution else x.logit()
    own = x.log_softmax(1).gather(1, y[:, None]) if is_distribution else logsigmoid(x * (2 * y - 1))
    return float(-own.clamp(min=np.log(1e-12)).mean())
