"""Check a batch's values, at once or later.

A batch is summed up by a few extreme values. `check_batch` reads them now. `record` leaves them on
the device as a vector that combines across batches and ranks by `torch.maximum`, for
`check_record` to read later. Both raise the same errors.
"""

import math

import torch
from torch import Tensor

from .options import Options

_CLAMPED_WITHIN = 1e-6
_ROW_SUM_WITHIN = 0.05
# The entries of a record, in their stored order. Minima are negated, so that all are maxima.
_SIGNS = {
    "pred_min": -1,
    "pred_max": 1,
    "label_min": -1,
    "label_max": 1,
    "soft_label": 1,
    "sum_min": -1,
    "sum_max": 1,
}
RECORD_LENGTH = len(_SIGNS)


class NaNPredictionsError(ValueError):
    """The one kind of bad input that the callback survives."""


def check_batch(options: Options, preds: Tensor, target: Tensor) -> None:
    seen = _extremes(options, preds, target)
    _check(options, {name: value.item() for name, value in seen.items()})


def record(options: Options, preds: Tensor, target: Tensor) -> Tensor:
    seen = _extremes(options, preds, target)
    absent = preds.new_full((), -math.inf, dtype=torch.float32)
    return torch.stack(
        [seen[name].float() * sign if name in seen else absent for name, sign in _SIGNS.items()]
    )


def empty_record(device: torch.device) -> Tensor:
    return torch.full((RECORD_LENGTH,), -math.inf, dtype=torch.float32, device=device)


def check_record(options: Options, extremes: Tensor) -> None:
    entries = zip(_SIGNS.items(), extremes.tolist(), strict=True)
    _check(options, {name: sign * value for (name, sign), value in entries})


def _extremes(options: Options, preds: Tensor, target: Tensor) -> dict[str, Tensor]:
    if preds.numel() == 0:
        return {}
    ignored = None if options.ignore_index is None else target == options.ignore_index

    def kept(values: Tensor, harmless: int) -> Tensor:
        return values if ignored is None else values.masked_fill(ignored, harmless)

    seen = {}
    labels = kept(target, 0)
    seen["label_min"], seen["label_max"] = labels.aminmax()
    if labels.is_floating_point():
        seen["soft_label"] = labels.masked_fill(labels == labels.round(), 0).abs().amax()

    over_classes = preds.ndim > target.ndim
    if options.from_logits:
        top = preds
        if over_classes:
            top = preds.amax(1)
            top = top.masked_fill(top == -math.inf, math.nan)  # such a row has no softmax
        seen["pred_max"] = kept(top, 0).amax().clamp(0, 1)  # only NaN is a bad logit
    elif over_classes:
        seen["pred_min"] = kept(preds.amin(1), 0).amin()
        seen["pred_max"] = kept(preds.amax(1), 0).amax()
        seen["sum_min"], seen["sum_max"] = kept(preds.sum(1), 1).aminmax()
    else:
        seen["pred_min"], seen["pred_max"] = kept(preds, 0).aminmax()
    return seen


def _check(options: Options, seen: dict[str, float]) -> None:
    last = options.columns - 1 if options.task == "multiclass" else 1
    low, high = seen.get("label_min", 0), seen.get("label_max", 0)
    if not (low >= 0 and high <= last):
        label = low if low < 0 else high
        raise ValueError(
            f"target holds the label {label:.9g}, but labels must be integers from 0 to {last}. "
            "Check task and num_classes, or pass ignore_index to leave such entries out."
        )
    if seen.get("soft_label", 0) > 0:
        raise ValueError(
            f"target holds the soft label {seen['soft_label']:.7g}. Pass the observed outcomes "
            f"(integers from 0 to {last}), from before any label smoothing or mixup."
        )
    low, high = seen.get("pred_min", 0), seen.get("pred_max", 0)
    if math.isnan(high):
        raise NaNPredictionsError(
            "preds holds NaN (or a row of logits that are all -inf). Check whether the model has "
            "diverged, or mark such entries with ignore_index."
        )
    if low < -_CLAMPED_WITHIN or high > 1 + _CLAMPED_WITHIN:
        value = low if low < -_CLAMPED_WITHIN else high
        raise ValueError(
            f"preds holds {value:.8g}, which is outside [0, 1]. "
            "If these are logits or log-probabilities, pass from_logits=True."
        )
    low, high = seen.get("sum_min", 1), seen.get("sum_max", 1)
    if low < 1 - _ROW_SUM_WITHIN or high > 1 + _ROW_SUM_WITHIN:
        value = low if low < 1 - _ROW_SUM_WITHIN else high
        raise ValueError(
            f"A row of preds sums to {value:.6g}, but class probabilities must sum to 1. Pass "
            "from_logits=True for logits, or task='multilabel' for independent probabilities."
        )
