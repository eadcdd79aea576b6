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
