"""Compute logits / temperature + shift, in code that TorchScript and the exporters accept."""

import torch
from torch import Tensor

from .workarounds import is_tracing, replicated_like


def scaled(logits: Tensor, temperature: Tensor, shift: Tensor, class_dim: int | None) -> Tensor:
    dim = 1 if class_dim is None else class_dim
    dim = dim if logits.dim() > 1 else -1
    if not torch.jit.is_scripting():  # type: ignore[attr-defined]
        _check_size(logits, shift, dim)
    shape = [1 for _ in range(logits.dim())]
    if logits.dim() > 1:
        shift = shift_of_columns(shift, logits.size(dim))
    if logits.dim() > 0:
        shape[dim] = -1
    temperature, shift = temperature.view(shape), shift.view(shape)
    if not torch.jit.is_scripting():  # type: ignore[attr-defined]
        temperature, shift = replicated_like(logits, temperature), replicated_like(logits, shift)
    return (logits / temperature).add_(shift)


def shift_of_columns(shift: Tensor, columns: int) -> Tensor:
    """Give a single shift to every column, except the first of two, where it would cancel out."""
    if shift.dim() > 0:
        return shift
    # Asking whether `columns` is 2 would keep an export from leaving that dimension dynamic.
    index = torch.arange(columns, device=shift.device)
    count = torch.ones_like(index).sum()
    is_first_of_two = (index == 0) & (count == 2)
    return torch.where(is_first_of_two, torch.zeros_like(shift), shift)


@torch.jit.unused
def _check_size(logits: Tensor, shift: Tensor, dim: int) -> None:
    if is_tracing() or shift.numel() == 1:
        return
    if logits.ndim == 0 or logits.shape[dim] != shift.numel():
        raise ValueError(
            f"The scaler has {shift.numel()} labels or classes in dimension {dim}, but the logits "
            f"have the shape {list(logits.shape)}. Check num_labels, num_classes and class_dim."
        )
