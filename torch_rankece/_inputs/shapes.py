"""Convert a batch and check its shapes, without reading a value."""

from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .options import Options

Values = Tensor | ArrayLike

_FLOATS = (torch.float32, torch.float64)
_LABELS = (torch.int64, *_FLOATS)


def arrange(options: Options, preds: Any, target: Any) -> tuple[Tensor, Tensor]:
    """Check types and shapes, and fold extra dimensions into the first.

    Gives preds and target of shapes (N,) and (N,) for one binary column, (N, C) and (N,) for a
    distribution over classes, and (N, L) and (N, L) for labels. They may alias the input.
    """
    if not isinstance(preds, Tensor):
        preds = _as_tensor("preds", preds, None if hasattr(preds, "dtype") else np.float64)
    if not isinstance(target, Tensor):
        target = _as_tensor("target", target, None)
    if preds.requires_grad or target.requires_grad:
        preds, target = preds.detach(), target.detach()
    if preds.dtype not in _FLOATS:
        if not preds.is_floating_point():
            raise ValueError(
                f"preds must be floating point; got {preds.dtype}. "
                "Pass probabilities or logits, not predicted classes."
            )
        preds = preds.float()
    if target.dtype not in _LABELS:
        if target.is_complex():
            raise ValueError(f"target must hold integer labels; got {target.dtype}.")
        target = target.float() if target.is_floating_point() else target.long()
    if target.device != preds.device:
        target = target.to(preds.device)
    if options.task == "binary":
        return _arrange_binary(preds, target)
    return _arrange_columns(options, preds, target)


def _as_tensor(name: str, values: Any, dtype: type | None) -> Tensor:
    try:
        array = np.asarray(values, dtype=dtype)
        # The copy is writable, in native byte order and without negative strides, as torch needs.
        return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{name} must be a tensor, an array or a list of numbers; "
            f"got a {type(values).__name__} that is not ({error})."
        ) from error


def _arrange_binary(preds: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    if preds.shape == target.shape:
        return (preds, target) if preds.ndim == 1 else (preds.flatten(), target.flatten())
    labels = target.squeeze(1) if target.ndim > 1 else target
    if preds.shape == labels.shape:
        return preds.flatten(), labels.flatten()
    for shape in target.shape, labels.shape:
        if _has_columns(preds, 1, shape):
            return preds.flatten(), target.flatten()
        if _has_columns(preds, 2, shape):
            return _fold(preds), target.flatten()
    raise ValueError(
        f"The shapes of preds {tuple(preds.shape)} and target {tuple(target.shape)} do not match. "
        "For task='binary' they must be equal, or preds (N, 1) or (N, 2) against target (N,). "
        "For more classes pass task='multiclass' and num_classes."
    )


def _arrange_columns(options: Options, preds: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    columns = options.columns
    if options.task == "multiclass" and _has_columns(preds, columns, target.shape):
        return _fold(preds), target.flatten()
    same_shape = preds.shape == target.shape
    if options.task == "multilabel" and same_shape and preds.shape[1:2] == (columns,):
        return _fold(preds), _fold(target)
    if preds.shape == target.shape == (0,):  # an empty list has no second dimension
        preds = preds.reshape(0, columns)
        return preds, target if options.task == "multiclass" else target.reshape(0, columns)
    wanted = "(N, ...), as class indices" if options.task == "multiclass" else "the same"
    hint = ""
    if preds.ndim > 2 and preds.shape[-1] == columns:
        hint = " The classes seem to come last: move them with .movedim(-1, 1)."
    raise ValueError(
        f"The shapes of preds {tuple(preds.shape)} and target {tuple(target.shape)} do not match. "
        f"For task={options.task!r} preds must be (N, {columns}, ...) and target {wanted}.{hint}"
    )


def _has_columns(preds: Tensor, columns: int, shape: torch.Size) -> bool:
    return len(shape) > 0 and preds.shape == (shape[0], columns, *shape[1:])


def _fold(x: Tensor) -> Tensor:
    # Contiguous rows make softmax round the same way whatever the layout of the batch.
    return (x if x.ndim == 2 else x.movedim(1, -1).flatten(0, -2)).contiguous()
