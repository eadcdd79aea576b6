"""Clusters and weights: which entries are independent of which, and how much each counts."""

from typing import Any

from torch import Tensor

from ..._warnings import settle, warn_once
from ..options.arguments import check_flag
from ..options.shared import Options
from .conversion import as_tensor, convert, to_device_of, wide_weights
from .entries import Batch
from .ids import cluster_ids
from .shapes import arrange, without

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
            _check_class_weights(options, weight, target, batch)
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


def _check_class_weights(options: Options, weight: Tensor, target: Tensor, batch: Batch) -> None:
    """Raise or warn if `sample_weight` looks like the class weights that a loss takes."""
    classes = batch.preds.shape[-1] if batch.is_distribution else options.columns
    if weight.ndim != 1 or classes == 1:
        return
    if len(weight) != classes:
        settle("class weights")  # A later batch with as many rows as classes then draws no warning.
        return
    remedy = (
        "If they are weights for the classes, as a loss takes them, pass "
        f"sample_weight={_entry_weights(options, target, batch)}."
    )
    if batch.shape[0] != classes:
        raise ValueError(f"{_misfit('sample_weight', weight, options, batch)} {remedy}")
    warn_once(
        "class weights",
        f"sample_weight is read as one weight for each of the batch's {classes} rows, but there "
        f"are {classes} classes too. {remedy} If they are for the rows, say so by passing them as "
        "a column, sample_weight[:, None].",
    )


def _entry_weights(options: Options, target: Tensor, batch: Batch) -> str:
    """Return the code, for a message, that turns class `weights` into each entry's weight."""
    dim, classes = options.class_dim or 1, batch.preds.shape[-1]
    if options.task == "multilabel":
        spread = f"[:{', None' * (target.ndim - 2)}]" if dim == 1 and target.ndim > 2 else ""
        return f"weights{spread}.expand_as(target)"
    if target.ndim > len(batch.shape) and target.shape[dim] == classes:
        return f"weights[target.argmax({dim})]"
    # As indices, labels of uint8 or bool would be read as a mask.
    ignoring = "" if options.ignore_index is None else f".clamp(0, {classes - 1})"
    return f"weights[target{ignoring}] (with labels of int64)"


def _spread(name: str, values: Tensor, options: Options, batch: Batch) -> Tensor:
    """Return a value for each entry, given one for each row or for each entry."""
    rows, entries = batch.shape[0], _given_shape(options, batch)
    if values.numel() == rows and values.shape[:1] in ((), (rows,)):
        values = values.reshape(rows, *[1] * (len(entries) - 1)).expand(entries)
    elif entries in (values.shape, without(values.shape, options.class_dim or 1, 1)):
        values = values.reshape(entries)
    else:
        raise ValueError(_misfit(name, values, options, batch))
    values = values[:, 1:] if options.next_token else values
    return values if batch.has_large_labels else values.flatten()


def _given_shape(options: Options, batch: Batch) -> tuple[int, ...]:
    """Return the shape that the entries had before `next_token` shifted them."""
    return (batch.shape[0], batch.shape[1] + 1) if options.next_token else tuple(batch.shape)


def _misfit(name: str, values: Tensor, options: Options, batch: Batch) -> str:
    each = f", or {_given_shape(options, batch)} for each entry" if len(batch.shape) > 1 else ""
    return (
        f"The shape of {name} {tuple(values.shape)} does not match the batch. It must be "
        f"({batch.shape[0]},) for each row{each}."
    )
