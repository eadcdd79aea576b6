"""Apply a calibration to new predictions."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._inputs.batch.conversion import as_tensor
from .._inputs.checks.suspicions import ROW_SUM_WITHIN
from .._inputs.checks.values import CLAMPED_WITHIN
from .._state.stores.softmax_loss import MASKED_FROM
from . import certain
from .methods import Map
from .record import Record


def apply(record: Record, preds: Any) -> Tensor:
    given = preds if isinstance(preds, Tensor) else as_tensor("preds", preds, np.float64)
    given = given if given.is_floating_point() else given.to(torch.get_default_dtype())
    dim = _class_dim(record, given)
    x = given.to(torch.promote_types(given.dtype, torch.float32))
    x = x if dim is None else x.movedim(dim, -1)
    is_distribution = dim is not None and record.task != "multilabel"
    if not record.from_logits:
        _check_probabilities(x, is_distribution)
    if record.method == "none":
        return given.clone()
    new = _of_classes(record, x) if is_distribution else _of_labels(record, x)
    return (new if dim is None else new.movedim(-1, dim)).to(given.dtype)


def class_map(record: Record) -> Map:
    """Return the map of a task whose predictions have a column for each class."""
    shift = record.shift
    if record.task == "binary":
        shift = torch.stack([-shift, shift]) / 2
    return Map(1 / float(record.temperature), shift, record.matrix, record.floor)


def _of_classes(record: Record, preds: Tensor) -> Tensor:
    if record.from_logits:
        return class_map(record)(preds)
    log_p = preds.clamp(min=0).log() if record.floor is None else certain.log(preds)
    return class_map(record)(log_p).softmax(-1)


def _of_labels(record: Record, preds: Tensor) -> Tensor:
    z = preds
    if not record.from_logits:
        z = preds.clamp(0, 1).logit()
        if record.floor is not None:
            of_one, of_zero = record.floor.logit().to(z).unbind(-1)
            z = torch.where(z.isinf(), torch.where(z > 0, -of_one, of_zero), z)
    new = torch.where(z.abs() < MASKED_FROM, z / record.temperature.to(z) + record.shift.to(z), z)
    return new if record.from_logits else new.sigmoid()


def _class_dim(record: Record, preds: Tensor) -> int | None:
    if record.class_dim is None:
        return None
    columns = 2 if record.task == "binary" else len(record.shift)
    dim = record.class_dim if preds.ndim > 1 else 0  # A single prediction has only its classes.
    if preds.ndim == 0 or preds.shape[dim] != columns:
        where = "dimension 1" if record.class_dim == 1 else "the last dimension"
        raise ValueError(
            f"This calibration was fitted to {columns} columns in {where}, but preds has the shape "
            f"{tuple(preds.shape)}."
        )
    return dim


def _check_probabilities(preds: Tensor, is_distribution: bool) -> None:
    wrong = ((preds < -CLAMPED_WITHIN) | (preds > 1 + CLAMPED_WITHIN)).any()
    if is_distribution:
        wrong |= ((preds.sum(-1) - 1).abs() > ROW_SUM_WITHIN).any()
    if wrong:
        rule = " that add up to 1" if is_distribution else ""
        raise ValueError(
            f"This calibration was fitted to probabilities, so preds must be numbers from 0 to 1"
            f"{rule}. To calibrate logits, fit with from_logits=True."
        )
