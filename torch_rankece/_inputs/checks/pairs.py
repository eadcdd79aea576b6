"""Arrange and check two models' predictions for the same samples."""

from dataclasses import replace
from typing import Any

import torch

from ..._warnings import warn
from ..batch.conversion import as_tensor, to_device_of
from ..batch.entries import Batch
from ..batch.units import arrange_with_units
from ..options.shared import Options
from .values import check_batch

_MANY = 100  # Fewer logits than this could all pass for probabilities by chance.


def paired_batches(
    options: Options,
    preds: tuple[Any, Any],
    targets: tuple[Any, Any],
    cluster: Any,
    sample_weight: Any,
) -> tuple[Batch, Batch]:
    """Return both models' batches, arranged and checked, on the first model's device."""
    first, second = (
        as_tensor(f"preds_{name}", x, float) for name, x in zip("ab", preds, strict=True)
    )
    if first.shape[:1] != second.shape[:1]:
        raise _unpaired(first.shape, second.shape)
    a = arrange_with_units(options, first, targets[0], cluster, sample_weight)
    b = arrange_with_units(options, to_device_of(second, first), targets[1])
    if a.target.shape != b.target.shape:
        raise _unpaired(first.shape, second.shape)
    b = b._replace(weight=a.weight)
    _check_both(options, {"preds_a": a, "preds_b": b})
    return a, b


def _check_both(options: Options, batches: dict[str, Batch]) -> None:
    """Check both batches, and say so if only one holds logits, as `from_logits` covers both."""
    errors = {name: _error_as_probabilities(options, batch) for name, batch in batches.items()}
    odd = [name for name, error in errors.items() if error]
    if len(odd) == 1:
        (name,), (other,) = odd, batches.keys() - odd
        batch = batches[name]
        check_batch(replace(options, from_logits=True), batch)  # Any other fault raises first.
        over_classes = batch.preds.ndim > batch.target.ndim
        convert = f"softmax({options.class_dim or 1})" if over_classes else "sigmoid()"
        if not options.from_logits:
            raise ValueError(
                f"{other} holds probabilities, but {name} does not. Convert only {name}: pass "
                f"{name}.{convert} for logits, {name}.exp() for log-probabilities, or "
                f"{name} / 100 for percentages. from_logits would apply to both models."
            )
        if batches[other].preds.numel() >= _MANY:
            warn(
                f"from_logits=True applies to both models, but {other} looks like probabilities. "
                f"If it is, pass {name}.{convert} and leave from_logits out."
            )
    elif options.from_logits:
        for batch in batches.values():
            check_batch(options, batch)
    elif error := errors["preds_a"]:
        raise error


def _error_as_probabilities(options: Options, batch: Batch) -> ValueError | None:
    try:
        check_batch(replace(options, from_logits=False), batch)
    except ValueError as error:
        return error
    return None


def _unpaired(first: torch.Size, second: torch.Size) -> ValueError:
    return ValueError(
        f"preds_a has shape {tuple(first)} and preds_b {tuple(second)}, but the comparison needs "
        "predictions of the same length, for the same samples in the same order. For different "
        "samples, call multiscale_ece_interval on each."
    )
