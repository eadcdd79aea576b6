"""Turn the ids of clusters into integers that are the same in every batch and process."""

from hashlib import blake2b
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .conversion import as_tensor

_ADVICE = "Give each cluster the same id in every batch and on every rank."


def cluster_ids(cluster: Any) -> Tensor:
    if not isinstance(cluster, Tensor):
        if np.ma.is_masked(cluster):
            raise _missing("a masked value")
        # Without `object`, NumPy would turn a number or a NaN among strings into a string.
        array = np.asarray(cluster, dtype=None if hasattr(cluster, "dtype") else object)
        if array.dtype.kind not in "iu":
            values = array.ravel().tolist()
            kinds = set(map(type, values))
            if kinds != {int}:
                _refuse_missing(values)
            if any(issubclass(kind, str | bytes) for kind in kinds):
                return _hashed(values).reshape(array.shape)
    try:
        ids = as_tensor("cluster", cluster)
    except ValueError as error:
        raise ValueError(
            f"cluster must hold integer ids or strings, such as str(id). {_ADVICE} ({error})"
        ) from error
    if ids.numel() and (ids.is_floating_point() or ids.is_complex() or ids.dtype == torch.bool):
        raise ValueError(
            f"cluster must hold integer ids that fit int64, or strings; got {ids.dtype}. {_ADVICE}"
        )
    return ids.long()


def _hashed(names: list[Any]) -> Tensor:
    """Python's own hash of a string differs from process to process."""
    if others := [name for name in names if not isinstance(name, str | bytes)]:
        raise ValueError(
            f"cluster holds strings, but also {others[0]!r:.50}. Pass ids of one kind, such as "
            "[str(x) for x in cluster]."
        )
    hashes = {name: _hash(name) for name in set(names)}
    return torch.tensor([hashes[name] for name in names], dtype=torch.int64, device="cpu")


def _hash(name: str | bytes) -> int:
    data = name.encode(errors="surrogatepass") if isinstance(name, str) else name
    return int.from_bytes(blake2b(data, digest_size=8).digest(), "little", signed=True)


def _refuse_missing(values: list[Any]) -> None:
    for value in values:
        if isinstance(value, str | bytes):
            missing = not value
        elif isinstance(value, float | np.floating):
            missing = bool(np.isnan(value))
        else:
            missing = value is None or type(value).__name__ in ("NAType", "NaTType")  # of pandas
        if missing:
            raise _missing(repr(value))


def _missing(found: str) -> ValueError:
    return ValueError(
        f"cluster holds a missing id ({found}). Give each such row an id of its own if it is "
        "independent of the others, or leave it out."
    )
