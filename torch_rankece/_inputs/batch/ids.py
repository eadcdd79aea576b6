"""Read the ids of groups and clusters, in whatever container they come."""

from collections import defaultdict
from collections.abc import Hashable
from contextlib import suppress
from hashlib import blake2b
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..options.names import is_date, plain
from .conversion import as_tensor

_IF_MISSING = {
    "groups": "Give such rows a group of their own, such as 'unknown', or leave them out.",
    "cluster": (
        "Give each such row an id of its own if it is independent of the others, or leave it out."
    ),
}
GROUP_KINDS = "dates, strings, integers or booleans"
_SAME_EVERYWHERE = "Give each cluster the same id in every batch and on every rank."


class Categorical(NamedTuple):
    """Ids that are Python objects, kept as their distinct values and a code for each entry."""

    distinct: list[Any]
    codes: Tensor  # each entry's index into `distinct`


def read_ids(name: str, ids: Any) -> Tensor | Categorical:
    """Return numbers that have a dtype as a tensor, and any other ids as a `Categorical`."""
    if isinstance(ids, Tensor):
        return as_tensor(name, ids)
    if isinstance(ids, list) and ids and isinstance(ids[0], str):
        with suppress(TypeError):  # An unhashable entry gets its own error below.
            return _categorical(name, ids, (len(ids),))
    if np.ma.is_masked(ids):
        raise missing(name, "a masked value")
    # Arrow's own conversion turns the nulls of a dictionary column into one of its values.
    if isinstance(nulls := getattr(ids, "null_count", 0), int) and nulls:
        raise missing(name, "null")
    # Without dtype=object, NumPy would turn a number or a NaN among strings into a string.
    array = np.asarray(ids, dtype=None if hasattr(ids, "dtype") else object)
    if array.dtype.kind in "biuf":
        return as_tensor(name, array)
    if array.dtype.kind == "M" and name == "groups":
        return _dates(name, array)
    entries = array.ravel().tolist()
    for entry in (x for x in entries if not isinstance(x, Hashable)):
        kinds = GROUP_KINDS if name == "groups" else "integer ids or strings"
        raise ValueError(f"{name} must hold {kinds}; got {entry!r:.200}.")
    return _categorical(name, entries, array.shape)


def missing(name: str, found: str) -> ValueError:
    what = "id" if name == "cluster" else "value"
    return ValueError(f"{name} holds a missing {what} ({found}). {_IF_MISSING[name]}")


def is_missing(entry: Any) -> bool:
    return not isinstance(entry, str) and str(plain(entry)) in ("None", "nan", "<NA>", "NaT")


def _categorical(name: str, entries: list[Any], shape: tuple[int, ...]) -> Categorical:
    code: dict[Any, int] = defaultdict(count().__next__)
    codes = np.fromiter(map(code.__getitem__, entries), np.int64, len(entries))
    for entry in filter(is_missing, code):
        raise missing(name, repr(entry))
    return Categorical(list(code), torch.from_numpy(codes).view(shape))


def _dates(name: str, array: np.ndarray) -> Categorical:
    """Read a datetime64 array without `tolist`, which turns nanoseconds into bare integers."""
    if np.isnat(array).any():
        raise missing(name, "NaT")
    distinct, codes = np.unique(array.ravel(), return_inverse=True)
    return Categorical(list(distinct), torch.from_numpy(codes).view(array.shape))


def cluster_ids(cluster: Any) -> Tensor:
    """Return the clusters as int64 ids that are the same in every batch and process."""
    ids = read_ids("cluster", cluster)
    if isinstance(ids, Categorical):
        return ids.codes.new_tensor(_numbered(ids.distinct))[ids.codes]
    if ids.is_floating_point():
        if ids.isnan().any():
            raise missing("cluster", "nan")
        # Beyond this, neighbouring ids may already have been rounded to the same float.
        exact = ids.abs() < 2 / torch.finfo(ids.dtype).eps
        if not (exact & (ids == ids.round())).all():
            raise _not_ids(f"{ids.dtype} that is not whole, or too large to be exact")
    elif ids.numel() and (ids.is_complex() or ids.dtype == torch.bool):
        raise _not_ids(str(ids.dtype))
    return ids.long()


def _numbered(distinct: list[Any]) -> list[int]:
    distinct = [plain(x) if is_date(x) else x for x in distinct]
    if not any(isinstance(x, str | bytes) for x in distinct):
        for given, number in zip(distinct, numbers := list(map(plain, distinct)), strict=True):
            limit = 2**53 if isinstance(given, float) else 2**63
            if type(number) is not int or not -limit <= number < limit:
                raise _not_ids(f"{given!r:.50}")
        return numbers
    for other in (x for x in distinct if not isinstance(x, str | bytes)):
        raise ValueError(
            f"cluster holds strings, but also {other!r:.50}. Pass ids of one kind, such as "
            "[str(x) for x in cluster]."
        )
    for empty in (x for x in distinct if not x):
        raise missing("cluster", repr(empty))
    return list(map(_hash, distinct))


def _hash(name: str | bytes) -> int:
    """Hash a name to an int64 that, unlike Python's own hash, is the same in every process."""
    data = name.encode(errors="surrogatepass") if isinstance(name, str) else name
    return int.from_bytes(blake2b(data, digest_size=8).digest(), "little", signed=True)


def _not_ids(found: str) -> ValueError:
    return ValueError(
        f"cluster must hold integer ids that fit int64, or strings, such as str(id); got {found}. "
        f"{_SAME_EVERYWHERE}"
    )
