"""Clusters and weights: which entries are independent of which, and how much each counts."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._warnings import warn
from .conversion import as_tensor, convert, has_float64, to_device_of
from .options import Options
from .shapes import Batch, arrange, without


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
        ids = _spread("cluster", to_device_of(_ids(cluster), preds), options, batch)
        batch = batch._replace(cluster=ids)
    if sample_weight is not None:
        weight = to_device_of(_weights(sample_weight, preds.device), preds)
        if options.task == "multilabel" and weight.shape == target.shape:
            weight = arrange(options, weight, target).preds
        else:
            weight = _spread("sample_weight", weight, options, batch)
            weight = weight[:, None].expand_as(batch.target) if batch.target.ndim == 2 else weight
        batch = batch._replace(weight=weight)
    if group is not None:
        if len(group) != batch.shape[0]:
            raise ValueError(
                f"groups has {len(group):,} entries, but the batch has {batch.shape[0]:,} rows. "
                "Give one group for each row."
            )
        batch = batch._replace(group=to_device_of(group, preds))
    return batch


def warn_of_dependence(entries: int, unused: Sequence[str] = ()) -> None:
    """`unused` names the clusters or weights that came with the batch."""
    cause = f"Each row of the batch holds {entries:,} entries, such as pixels or tokens"
    otherwise = " If the entries are independent, flatten them."
    if unused:
        cause, otherwise = f"The batch comes with {' and '.join(unused)}", ""
    warn(
        f"{cause}, but these p-values and intervals are only valid for independent, unweighted "
        f"samples. Use RobustReport, robust_report or the callback's robust=True.{otherwise}"
    )


def _ids(cluster: Any) -> Tensor:
    advice = "Number the clusters the same way in every batch and on every rank."
    try:
        ids = as_tensor("cluster", cluster)
    except ValueError as error:
        raise ValueError(f"cluster must hold integer ids. {advice} ({error})") from error
    if ids.numel() and (ids.is_floating_point() or ids.is_complex() or ids.dtype == torch.bool):
        raise ValueError(f"cluster must hold integer ids that fit int64; got {ids.dtype}. {advice}")
    return ids.long()


def _weights(sample_weight: Any, device: torch.device) -> Tensor:
    weight = as_tensor("sample_weight", sample_weight, float)
    if weight.is_complex():
        raise ValueError(f"sample_weight must hold real numbers; got {weight.dtype}.")
    return weight.double() if has_float64(device) else weight.float()


def _spread(name: str, values: Tensor, options: Options, batch: Batch) -> Tensor:
    """One value for each entry, from one for each row or for each entry."""
    rows, *rest = batch.shape
    entries = (rows, rest[0] + 1) if options.next_token else tuple(batch.shape)
    if values.numel() == rows and values.shape[:1] in ((), (rows,)):
        return values.reshape(rows, 1).expand(rows, batch.entries_per_row).flatten()
    if entries in (values.shape, without(values.shape, options.class_dim or 1, 1)):
        values = values.reshape(entries)
        return (values[:, 1:] if options.next_token else values).flatten()
    each = f", or {entries} for each entry" if rest else ""
    raise ValueError(
        f"The shape of {name} {tuple(values.shape)} does not match the batch. It must be "
        f"({rows},) for each row{each}."
    )
