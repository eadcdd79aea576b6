"""Check a batch's values, at once or later.

A batch is summed up by a few extreme values. `check_batch` reads them now. `batch_extremes` leaves
them on the device as a vector that combines across batches and ranks by `torch.maximum`, for
`check_extremes` to read later. Both raise the same errors.
"""

import math

import torch
from torch import Tensor

from .._warnings import warn
from .conversion import has_float64
from .options import Options
from .shapes import NOT_ONE_HOT, Batch

_CLAMPED_WITHIN = 1e-6
_ROW_SUM_WITHIN = 0.05
_CORNER = 16  # entries along each dimension, for one-hot labels
# The extremes, in their stored order. Minima are negated, so that all are maxima.
_SIGNS = {
    "pred_min": -1,
    "pred_max": 1,
    "label_min": -1,
    "label_max": 1,
    "soft_label": 1,
    "sum_min": -1,
    "sum_max": 1,
}
EXTREMES_LENGTH = len(_SIGNS)


class NaNPredictionsError(ValueError):
    """The one kind of bad input that the callback survives."""


def check_batch(options: Options, batch: Batch) -> Batch:
    """Waits for the device once. What it learns of the entries to keep comes back in the batch."""
    if _is_plainly_good(options, batch):
        return batch
    ignored = batch.ignored(options)
    seen = _extremes(options, batch, ignored)
    if _may_be_one_hot(options, batch):
        seen["one_hot"] = _looks_one_hot(options, batch)
    if batch.weight is not None and len(batch.weight):
        seen["weight_min"], seen["weight_max"] = batch.weight.aminmax()
    if ignored is not None and ignored.ndim == 1 and not ignored.is_cpu:
        seen["ignored"] = ignored.sum()
    values = _read(seen, batch.preds)
    low, high = values.get("weight_min", 0), values.get("weight_max", 0)
    if not 0 <= low <= high < math.inf:
        raise bad_weight(f"holds {low if low < 0 else high:.6g}")
    _check(options, values)
    if values.get("one_hot"):
        _warn_of_one_hot(options, batch)
    if "ignored" in values:
        return batch._replace(kept=len(batch.target) - int(values["ignored"]))
    return batch


def _is_plainly_good(options: Options, batch: Batch) -> bool:
    """A short cut for a line of probabilities on the CPU, where NumPy's calls cost a fifth."""
    preds, target = batch.preds, batch.target
    line = len(batch.shape) == 1 == preds.ndim and batch.shape[0] > 0 and batch.weight is None
    plain = type(preds) is type(target) is Tensor and preds.is_cpu and target.dtype == torch.int64
    if options.from_logits or not (line and plain):
        return False
    try:
        z, y = preds.numpy(), target.numpy()
    except RuntimeError:  # such as a lazily negated tensor
        return False
    return bool(
        z[z.argmin()] >= 0 and z[z.argmax()] <= 1 and y[y.argmin()] >= 0 and y[y.argmax()] <= 1
    )


def _read(seen: dict[str, Tensor], preds: Tensor) -> dict[str, float]:
    if preds.is_cpu or not has_float64(preds.device) or not seen:
        return {name: value.item() for name, value in seen.items()}
    first, *others = seen.values()
    return dict(zip(seen, torch.stack([first.double(), *others]).tolist(), strict=True))


def bad_weight(found: str) -> ValueError:
    return ValueError(
        f"sample_weight {found}, but weights must be finite and not negative. "
        "To leave an entry out, give it the weight 0."
    )


def batch_extremes(options: Options, batch: Batch) -> Tensor:
    seen = _extremes(options, batch, batch.ignored(options))
    absent = batch.preds.new_full((), -math.inf, dtype=torch.float32)
    return torch.stack(
        [seen[name].float() * sign if name in seen else absent for name, sign in _SIGNS.items()]
    )


def check_shape_alone(options: Options, batch: Batch) -> Batch:
    """What can be said of a batch whose values may not be read."""
    if _may_be_one_hot(options, batch) and batch.shape[options.class_dim or 1] == 2:
        _warn_of_one_hot(options, batch)
    return batch


def empty_extremes(device: torch.device) -> Tensor:
    return torch.full((EXTREMES_LENGTH,), -math.inf, dtype=torch.float32, device=device)


def check_extremes(options: Options, extremes: Tensor) -> None:
    entries = zip(_SIGNS.items(), extremes.tolist(), strict=True)
    _check(options, {name: sign * value for (name, sign), value in entries})


def _extremes(options: Options, batch: Batch, ignored: Tensor | None) -> dict[str, Tensor]:
    preds, target = batch.preds, batch.target
    if preds.numel() == 0:
        return {}

    def kept(values: Tensor, harmless: int) -> Tensor:
        return values if ignored is None else values.masked_fill(ignored, harmless)

    seen = {}
    labels = kept(target, 0)
    seen["label_min"], seen["label_max"] = labels.aminmax()
    if labels.is_floating_point():
        seen["soft_label"] = labels.masked_fill(labels == labels.round(), 0).abs().amax()

    over_classes = preds.ndim > target.ndim
    if options.from_logits and over_classes:
        # A row that is all -inf has no softmax. The sum turns that, and nothing else, into NaN.
        seen["pred_max"] = (kept(preds.amax(-1).flatten(), 0).amin() + math.inf).clamp(0, 1)
    elif options.from_logits:
        seen["pred_max"] = kept(preds, 0).amax().clamp(0, 1)  # only NaN is a bad logit
    elif over_classes:
        low, high, total = (x.flatten() for x in (preds.amin(-1), preds.amax(-1), preds.sum(-1)))
        seen["pred_min"], seen["pred_max"] = kept(low, 0).amin(), kept(high, 0).amax()
        seen["sum_min"], seen["sum_max"] = kept(total, 1).aminmax()
    else:
        seen["pred_min"], seen["pred_max"] = kept(preds, 0).aminmax()
    return seen


def _check(options: Options, seen: dict[str, float]) -> None:
    last = options.columns - 1 if options.task == "multiclass" else 1
    low, high = seen.get("label_min", 0), seen.get("label_max", 0)
    if not (low >= 0 and high <= last):
        raise ValueError(_bad_label(options, low, high, last))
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
            "If these are logits, pass from_logits=True. If they are log-probabilities, pass "
            "preds.exp() instead, and if they are percentages, preds / 100."
        )
    low, high = seen.get("sum_min", 1), seen.get("sum_max", 1)
    if low < 1 - _ROW_SUM_WITHIN or high > 1 + _ROW_SUM_WITHIN:
        value = low if low < 1 - _ROW_SUM_WITHIN else high
        raise ValueError(
            f"A row of preds sums to {value:.6g}, but class probabilities must sum to 1. Pass "
            "from_logits=True for logits, or task='multilabel' for independent probabilities."
        )


def _bad_label(options: Options, low: float, high: float, last: int) -> str:
    if high == NOT_ONE_HOT:
        return (
            "target has the shape of preds, but holds neither one-hot labels nor class indices. "
            f"For smoothed labels pass target.argmax({options.class_dim or 1}), and for mixup the "
            "labels from before it. To leave an entry out, fill its whole row with ignore_index."
        )
    label = low if low < 0 else high
    if not math.isfinite(label):
        advice = "torch.as_tensor(target).nan_to_num(-100, -100, -100) and ignore_index=-100"
        advice = f"To leave missing labels out, pass {advice}."
    else:
        advice = f"If it marks a missing label, pass ignore_index={label:.0f}."
        if options.task == "multiclass":
            advice = f"Check num_classes. If classes count from 1, pass target - 1. {advice}"
        elif label == -1:
            advice = f"If the labels are -1 and +1, pass target == 1. {advice}"
        elif label == 2:
            advice = (
                "If the labels are 1 and 2, pass target == 2, or target == 1 if preds are for "
                f"label 1. For more classes pass task='multiclass'. {advice}"
            )
        else:
            advice = f"If it is the positive class, pass target == {label:.0f}. {advice}"
    return f"target holds the label {label:.9g}, not an integer from 0 to {last}. {advice}"


def _may_be_one_hot(options: Options, batch: Batch) -> bool:
    """Whether binary entries could also be the columns of fewer samples."""
    several = len(batch.shape) > 1 and batch.shape[options.class_dim or 1] > 1
    return several and options.task == "binary" and batch.preds.ndim == 1 and len(batch.preds) > 0


def _looks_one_hot(options: Options, batch: Batch) -> Tensor:
    dim = options.class_dim or 1
    corner = (*[slice(_CORNER)] * (len(batch.shape) - 1), slice(None))
    preds, target = (
        x.view(batch.shape).movedim(dim, -1)[corner] for x in (batch.preds, batch.target)
    )
    looks = target.sum(-1) == 1
    if not options.from_logits:
        looks &= (preds.sum(-1) - 1).abs() < _ROW_SUM_WITHIN
    return looks.all()


def _warn_of_one_hot(options: Options, batch: Batch) -> None:
    dim = options.class_dim or 1
    classes = batch.shape[dim]
    task = "" if classes == 2 else f", with task='multiclass' and num_classes={classes}"
    warn(
        f"Each entry is read as a binary sample of its own, but these look like "
        f"{'two' if classes == 2 else classes} classes with one-hot labels. If they are, pass "
        f"target.argmax({dim}){task}. If not, flatten preds and target."
    )
