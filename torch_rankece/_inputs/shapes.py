"""Check a batch's shapes and lay it out flat with its clusters and weights, reading no value."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._budgets import chunk_values, is_large
from .._warnings import settle, warn_once
from .batch import Batch, flat_floats, floats
from .conversion import as_tensor, convert, to_device_of, wide_labels, wide_weights
from .ids import cluster_ids
from .options import Options, check_flag

NOT_ONE_HOT = 2**62  # A row that should be one-hot and is not gets this label, which is refused.
_EXACT_IN_FLOAT32 = 2**24  # float32 holds the indices of so many classes exactly.


def arrange(options: Options, preds: Any, target: Any) -> Batch:
    preds, target = convert(preds, target)
    shape = target.shape
    flat = shape if options.task == "binary" else (*shape, options.num_classes)
    if len(shape) == 1 and preds.shape == flat and not (options.next_token or is_large(preds, 1)):
        # The usual batch is laid out already, and the steps below would cost more than its update.
        return Batch(floats(preds).contiguous(), wide_labels(target), shape)
    preds, target, shape = _lay_out(options, preds, target)
    if options.next_token:
        if len(shape) != 2:
            raise ValueError(
                f"next_token=True needs labels of shape (N, T); got {tuple(shape)}. "
                "Keep the sequences apart: do not flatten them."
            )
        preds, target = preds[:, :-1], target[:, 1:]
        shape = target.shape[:2]
    one_hot = target.ndim > len(shape) and options.task != "multilabel"
    classes_of = partial(_classes_of, options) if one_hot else None
    samples = math.prod(shape) * options.num_problems
    if samples > chunk_values(preds, 1) or (one_hot and is_large(preds)):
        return Batch(preds, target, shape, classes_of=classes_of, has_large_labels=True)
    last = len(shape) - 1
    preds = preds if is_large(preds) else flat_floats(preds, last)
    return Batch(preds, (classes_of or wide_labels)(target).flatten(0, last), shape)


def _lay_out(options: Options, preds: Tensor, target: Tensor) -> tuple[Tensor, Tensor, torch.Size]:
    """Return `preds` and `target` with any classes or labels last, and the entries' shape."""
    dim = options.class_dim or 1
    given = preds.shape, target.shape
    if options.task != "binary" and preds.shape == target.shape == (0,):  # an empty list
        preds = preds.reshape(0, options.columns)
        target = target.reshape_as(preds) if options.task == "multilabel" else target
    elif not _fits(options, *given, dim):
        preds, target = _unsqueezed(options, preds, target)
    shapes = preds.shape, target.shape
    if not _fits(options, *shapes, dim):
        raise ValueError(_mismatch(options, *given, dim))
    if options.task == "binary" and _one_column(*shapes, dim):
        shape = min(shapes, key=len)
        return preds.reshape(shape), target.reshape(shape), shape
    if options.class_dim is None and preds.ndim > 2 and _fits(options, *shapes, -1):
        warn_once(
            "class_dim",
            f"The {preds.shape[1]} classes of preds could be in dimension 1 or last, and are read "
            "as in dimension 1. Pass class_dim=1 or class_dim=-1 to say which.",
        )
    if target.ndim == preds.ndim:
        target = target.movedim(dim, -1)
        if options.task != "multilabel":
            target = target.squeeze(-1)  # Class indices may come as a column.
    preds = preds.movedim(dim, -1)
    return preds, target, preds.shape[:-1]


def _fits(options: Options, preds: torch.Size, target: torch.Size, dim: int) -> bool:
    if not preds or not target:
        return False
    if options.task == "binary" and _one_column(preds, target, dim):
        return True
    if options.task == "multilabel":
        return preds == target and without(preds, dim, options.columns) is not None
    columns = 2 if options.task == "binary" else options.columns
    entries = without(preds, dim, columns)
    return entries is not None and (preds == target or entries in (target, without(target, dim, 1)))


def _one_column(preds: torch.Size, target: torch.Size, dim: int) -> bool:
    return target in (preds, without(preds, dim, 1)) or preds == without(target, dim, 1)


def without(shape: torch.Size, dim: int, size: int) -> tuple[int, ...] | None:
    """Return the shape without its class dimension, or None if that does not have this size."""
    if len(shape) < 2 or shape[dim] != size:
        return None
    return shape[:-1] if dim == -1 else (shape[0], *shape[2:])


def _unsqueezed(options: Options, preds: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """Restore the first dimension of a batch of one, which `squeeze()` may have removed."""
    if target.ndim == 0 or (options.task == "multilabel" and target.shape == (options.columns,)):
        target = target[None]
    if len(target) == 1 and not _fits(options, preds.shape, target.shape, options.class_dim or 1):
        preds = preds[None]
    return preds, target


def _classes_of(options: Options, one_hot: Tensor) -> Tensor:
    """Turn one-hot rows into classes, by sums and extremes, which on a CPU beat `argmax`."""
    x = floats(one_hot) if options.columns <= _EXACT_IN_FLOAT32 else one_hot.double()
    low, high = x.amin(-1), x.amax(-1)
    valid = (low == 0) & (high == 1) & (x.sign().sum(-1) == 1)
    position = torch.arange(x.shape[-1], dtype=x.dtype, device=x.device)
    classes = (x * position).sum(-1).long().where(valid, NOT_ONE_HOT)
    if options.ignore_index is None:
        return classes
    return classes.masked_fill_((low == high) & (low == options.ignore_index), options.ignore_index)


def _mismatch(options: Options, preds: torch.Size, target: torch.Size, dim: int) -> str:
    def form(columns: object) -> str:
        return f"(N, {columns}, ...)" if dim == 1 else f"(N, ..., {columns})"

    rule = {
        "binary": f"they must be equal, or preds {form('1 or 2')} against target (N, ...)",
        "multiclass": f"preds must be {form(options.columns)} against class indices (N, ...)",
        "multilabel": f"preds must be {form(options.columns)} and target the same",
    }[options.task]
    size = {"multiclass": "num_classes", "multilabel": "num_labels"}.get(options.task)
    given = f"task={options.given_task!r}" + (f" and {size}={options.columns}" if size else "")
    if _fits(options, preds, target, -dim):
        rule += f". They would match with class_dim={-dim}, or after .movedim()"
    elif options.task == "binary" and len(preds) > len(target):
        rule += ". More classes need task='multiclass' and num_classes"
    return (
        f"The shapes of preds {tuple(preds)} and target {tuple(target)} do not match. "
        f"For {given} {rule}."
    )


ONLY_INDEPENDENT = (
    "these p-values and intervals are only valid for independent, unweighted samples."
)
USE_ROBUST = (
    "Pass robust=True where that is an option, as in the callback, or else use RobustReport or "
    "robust_report."
)


def is_robust(robust: bool, cluster: Any, sample_weight: Any) -> bool:
    """Return whether a function takes the robust path, which clusters and weights imply."""
    check_flag("robust", robust)
    return robust or cluster is not None or sample_weight is not None


def arrange_with_units(
    options: Options,
    preds: Any,
    target: Any,
    cluster: Any = None,
    sample_weight: Any = None,
    group: Tensor | None = None,
) -> Batch:
    preds, target = convert(preds, target)
    batch = arrange(options, preds, target)
    if cluster is not None:
        ids = _spread("cluster", to_device_of(cluster_ids(cluster), preds), options, batch)
        batch = batch._replace(cluster=ids)
    if sample_weight is not None:
        weight = as_tensor("sample_weight", sample_weight, float)
        if weight.is_complex():
            raise ValueError(f"sample_weight must hold real numbers; got {weight.dtype}.")
        weight = to_device_of(weight, preds)
        if options.task == "multilabel" and weight.shape == target.shape:
            weight = arrange(options, preds, weight).target
        else:
            _check_class_weights(options, weight, batch)
            weight = _spread("sample_weight", weight, options, batch)
        weight = weight if batch.has_large_labels else wide_weights(weight)
        if options.task == "multilabel" and weight.ndim < batch.target.ndim:
            weight = weight[..., None].expand_as(batch.target)
        batch = batch._replace(weight=weight)
    if group is not None:
        if len(group) != batch.shape[0]:
            raise ValueError(
                f"groups has {len(group):,} entries, but the batch has {batch.shape[0]:,} rows. "
                "Give one group for each row."
            )
        batch = batch._replace(group=to_device_of(group, preds))
    return batch


def _check_class_weights(options: Options, weight: Tensor, batch: Batch) -> None:
    """Raise or warn if `sample_weight` looks like the class weights that a loss takes."""
    classes = batch.preds.shape[-1] if batch.is_distribution else options.columns
    if weight.ndim != 1 or classes == 1:
        return
    if len(weight) != classes:
        settle("class weights")  # A later batch with as many rows as classes then draws no warning.
        return
    remedy = (
        "Weights for the classes, as a loss takes them, are not taken: give each entry the weight "
        "of its class or label."
    )
    if batch.shape[0] != classes:
        raise ValueError(f"{_misfit('sample_weight', weight, options, batch)} {remedy}")
    warn_once(
        "class weights",
        f"sample_weight is read as one weight for each of the batch's {classes} rows, but there "
        f"are {classes} classes too. {remedy} If they are for the rows, say so by passing them as "
        "a column, sample_weight[:, None].",
    )


def _spread(name: str, values: Tensor, options: Options, batch: Batch) -> Tensor:
    """Return a value for each entry, given one for each row or for each entry."""
    rows, entries = batch.shape[0], given_shape(options, batch)
    if values.numel() == rows and values.shape[:1] in ((), (rows,)):
        values = values.reshape(rows, *[1] * (len(entries) - 1)).expand(entries)
    elif entries in (values.shape, without(values.shape, options.class_dim or 1, 1)):
        values = values.reshape(entries)
    else:
        raise ValueError(_misfit(name, values, options, batch))
    values = values[:, 1:] if options.next_token else values
    return values if batch.has_large_labels else values.flatten()


def given_shape(options: Options, batch: Batch) -> tuple[int, ...]:
    """Return the shape that the entries had before `next_token` shifted them."""
    return (batch.shape[0], batch.shape[1] + 1) if options.next_token else tuple(batch.shape)


def _misfit(name: str, values: Tensor, options: Options, batch: Batch) -> str:
    each = f", or {given_shape(options, batch)} for each entry" if len(batch.shape) > 1 else ""
    return (
        f"The shape of {name} {tuple(values.shape)} does not match the batch. It must be "
        f"({batch.shape[0]},) for each row{each}."
    )
