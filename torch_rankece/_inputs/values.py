"""Check a batch's values, at once or later.

A batch is summed up by a few extreme values. `check_batch` reads them now. `batch_extremes` leaves
them on the device as a vector that combines across batches and ranks by `torch.maximum`, for
`check_extremes` to read later. Both raise the same errors.
"""

import math

import numpy as np
import torch
from torch import Tensor

from .._autocast import without_autocast
from .._budgets import is_large
from .._warnings import settle
from . import suspicions
from .batch import Batch
from .conversion import has_float64
from .options import Options
from .shapes import NOT_ONE_HOT
from .suspicions import ROW_SUM_WITHIN

CLAMPED_WITHIN = 1e-4  # A sum of many float32 probabilities can be off by this much.
# The extremes are stored in this order. Minima are negated, so that all are maxima.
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
    """The predictions hold NaN, which is the one kind of bad input that the callback survives."""


class UnknownGroupError(ValueError):
    """A batch holds a group that has no name."""


def validated(options: Options, batch: Batch, groups: int | None = None) -> Batch:
    """Check an arranged batch's values if `validate_args` is set, and else only its shape."""
    if options.validate_args:
        return check_batch(options, batch, groups)
    if len(batch.shape) > 1:
        suspicions.warn_of_shapes(options, batch)
    return batch


def check_batch(options: Options, batch: Batch, groups: int | None = None) -> Batch:
    """Check a batch's values with one wait for the device, and return it with `kept` set.

    If the number of `groups` is given, each row's group must be one of them.
    """
    if groups is None and _is_plainly_good(options, batch):
        return batch
    with without_autocast():
        seen = _extremes(options, batch, checking=True) | suspicions.evidence(options, batch)
        if groups is not None and batch.group is not None and len(batch.group):
            seen["unknown_group"] = batch.group.amax() >= groups
        values, sample = _read(seen, suspicions.logit_sample(options, batch), batch.preds)
    if values.get("unknown_group"):
        raise UnknownGroupError("groups holds an entry that is not among group_names.")
    low, high = values.get("weight_min", 0), values.get("weight_max", 0)
    if not 0 <= low <= high < math.inf:
        raise bad_weight(f"holds {low if low < 0 else high:.6g}")
    _check(options, values)
    suspicions.warn_of_evidence(options, batch, values)
    if sample is not None:
        suspicions.warn_of_probabilities(batch, sample)
    kept = tuple(int(count) for name, count in values.items() if name.startswith("kept"))
    return batch._replace(kept=kept) if kept else batch


def _is_plainly_good(options: Options, batch: Batch) -> bool:
    """Pass the usual valid batch on a CPU by a short cut, as NumPy's calls cost a fifth."""
    preds, target = batch.preds, batch.target
    is_flat = len(batch.shape) == 1 and batch.shape[0] > 0 and batch.weight is None
    is_plain = type(preds) is type(target) is Tensor and target.dtype == torch.int64
    if not (is_flat and is_plain and preds.is_cpu) or preds.element_size() < 4 or is_large(preds):
        return False
    try:
        z, y = preds.numpy().ravel(), target.numpy().ravel()
    except RuntimeError:  # NumPy cannot view a lazily negated tensor, for example.
        return False
    least = z[z.argmin()]  # A NaN counts as the least value.
    if y[y.argmin()] < 0 or y[y.argmax()] > _last_label(options):
        return False
    if not options.from_logits:
        return bool(least >= 0 and z[z.argmax()] <= 1) and not batch.is_distribution
    if -math.inf < least < -CLAMPED_WITHIN:  # Negative logits cannot be probabilities.
        settle("probabilities")
        return True
    return False


def _last_label(options: Options) -> int:
    return options.columns - 1 if options.task == "multiclass" else 1


def _read(
    seen: dict[str, Tensor], sample: Tensor | None, preds: Tensor
) -> tuple[dict[str, float], np.ndarray | None]:
    """Read the scalars and the sample, in one transfer from an accelerator that has float64."""
    if preds.is_cpu or not has_float64(preds.device) or not seen:
        values = {name: value.item() for name, value in seen.items()}
        return values, None if sample is None else sample.cpu().double().numpy(force=True)
    first, *others = seen.values()
    line = torch.stack([first.double(), *others])
    numbers = (line if sample is None else torch.cat([line, sample])).cpu().numpy()
    values = dict(zip(seen, numbers[: len(seen)].tolist(), strict=True))
    return values, None if sample is None else numbers[len(seen) :]


def bad_weight(found: str) -> ValueError:
    return ValueError(
        f"sample_weight {found}, but weights must be finite and not negative. "
        "To leave an entry out, give it the weight 0."
    )


def batch_extremes(options: Options, batch: Batch) -> Tensor:
    seen = _extremes(options, batch, checking=False)
    # Logits are stored as a prediction that is NaN if they are bad, and otherwise in [0, 1].
    if "top_logit_min" in seen:
        seen["pred_max"] = (seen["top_logit_min"] + math.inf).clamp(0, 1)
    elif "logit_max" in seen:
        seen["pred_max"] = seen["logit_max"].clamp(0, 1)
    absent = batch.preds.new_full((), -math.inf, dtype=torch.float32)
    return torch.stack(
        [seen[name].float() * sign if name in seen else absent for name, sign in _SIGNS.items()]
    )


def empty_extremes(device: torch.device) -> Tensor:
    return torch.full((EXTREMES_LENGTH,), -math.inf, dtype=torch.float32, device=device)


def check_extremes(options: Options, extremes: Tensor) -> None:
    entries = zip(_SIGNS.items(), extremes.tolist(), strict=True)
    _check(options, {name: sign * value for (name, sign), value in entries})


def _extremes(options: Options, batch: Batch, checking: bool) -> dict[str, Tensor]:
    """Return the batch's extremes by name. `checking` adds those of the weights, and `kept`."""
    if not batch.has_large_labels:
        return _of_chunk(options, batch, checking)
    seen: dict[str, Tensor] = {}
    for index, chunk in enumerate(batch._replace(cluster=None, group=None).sample_chunks(options)):
        for name, x in _of_chunk(options, chunk, checking).items():
            if name == "kept":
                seen[f"kept {index}"] = x
            elif name not in seen:
                seen[name] = x
            else:  # New results between the chunks would keep the allocator from reusing those.
                extreme = torch.minimum if name.endswith("_min") else torch.maximum
                extreme(seen[name], x, out=seen[name])
    return seen


def _of_chunk(options: Options, batch: Batch, checking: bool) -> dict[str, Tensor]:
    preds, target, ignored = batch.preds, batch.target, batch.ignored(options)
    if preds.numel() == 0:
        return {}

    def kept(values: Tensor, harmless: int) -> Tensor:
        return values if ignored is None else values.masked_fill(ignored, harmless)

    seen = {}
    if checking and batch.weight is not None:
        seen["weight_min"], seen["weight_max"] = _range(batch.weight)
    if checking and ignored is not None and ignored.ndim == 1 and not preds.is_cpu:
        seen["kept"] = len(ignored) - ignored.sum()
    labels = kept(target, 0)
    seen["label_min"], seen["label_max"] = _range(labels)
    if labels.is_floating_point():
        seen["soft_label"] = labels.masked_fill(labels == labels.round(), 0).abs().amax()

    over_classes = preds.ndim > target.ndim
    if options.from_logits and over_classes:
        seen["top_logit_min"] = kept(preds.amax(-1).flatten(), 0).amin()
    elif options.from_logits:
        seen["logit_max"] = kept(preds, 0).amax()
    elif over_classes:
        low, high, total = (x.flatten() for x in (preds.amin(-1), preds.amax(-1), preds.sum(-1)))
        seen["pred_min"], seen["pred_max"] = kept(low, 0).amin(), kept(high, 0).amax()
        seen["sum_min"], seen["sum_max"] = kept(total, 1).aminmax()
    else:
        seen["pred_min"], seen["pred_max"] = _range(kept(preds, 0))
    return seen


def _range(x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the minimum and the maximum, without the copy that `aminmax` makes of a transpose."""
    return x.aminmax() if x.is_contiguous() else (x.amin(), x.amax())


def _check(options: Options, seen: dict[str, float]) -> None:
    last = _last_label(options)
    low, high = seen.get("label_min", 0), seen.get("label_max", 0)
    if not (low >= 0 and high <= last):
        raise ValueError(_bad_label(options, low, high, last))
    if seen.get("soft_label", 0) > 0:
        raise ValueError(_soft_label(seen["soft_label"], last))
    low, high = seen.get("pred_min", 0), seen.get("pred_max", 0)
    no_softmax = not seen.get("top_logit_min", 0) > -math.inf  # NaN, or a row of only -inf
    if no_softmax or math.isnan(high) or math.isnan(seen.get("logit_max", 0)):
        raise NaNPredictionsError(_nan_prediction(options))
    if low < -CLAMPED_WITHIN or high > 1 + CLAMPED_WITHIN:
        raise ValueError(_out_of_range(low if low < -CLAMPED_WITHIN else high))
    low, high = seen.get("sum_min", 1), seen.get("sum_max", 1)
    if low < 1 - ROW_SUM_WITHIN or high > 1 + ROW_SUM_WITHIN:
        raise ValueError(_bad_row_sum(options, low if low < 1 - ROW_SUM_WITHIN else high))


_MIXED = (
    "A batch that was mixed, as by mixup or CutMix, has no hard label: measure on unmixed data, "
    "such as the validation set."
)
_VOTES = (
    "For the shares of annotators' votes, repeat the row for each vote, and pass the row's id as "
    "cluster."
)
_HALF_PRECISION = 0.02  # a few steps of bfloat16 above 1


def _bad_label(options: Options, low: float, high: float, last: int) -> str:
    if high == NOT_ONE_HOT:
        return _not_one_hot(options)
    label = low if low < 0 else high
    advice = _missing_label(options, label)
    if options.task == "multiclass":
        if label == last + 1:
            advice = f"If classes count from 1, pass {_relabelled(options, 'target - 1')}. {advice}"
        if 0 < label < math.inf:
            advice = f"Check num_classes. {advice}"
    elif label == -1:
        advice = (
            f"If the labels are -1 and +1, pass {_relabelled(options, 'target == 1')}. {advice}"
        )
    elif label == 2:
        advice = (
            f"If the labels are 1 and 2, pass {_relabelled(options, 'target == 2')}, with == 1 "
            f"instead if preds are for label 1. For more classes pass task='multiclass'. {advice}"
        )
    elif 0 < label < math.inf:
        positive = _relabelled(options, f"target == {label:.0f}")
        advice = f"If it is the positive class, pass {positive}. {advice}"
    return f"target holds the label {label:.9g}, not an integer from 0 to {last}. {advice}"


def _soft_label(label: float, last: int) -> str:
    return (
        f"target holds the soft label {label:.7g}. Pass the observed outcomes (integers from 0 to "
        f"{last}), from before any label smoothing. {_MIXED} To leave out the rows that have no "
        "outcome, such as ties labelled 0.5, pass target.masked_fill(target % 1 != 0, -100) and "
        f"ignore_index=-100. If you have an ignore_index already, use it in place of -100. {_VOTES}"
    )


def _nan_prediction(options: Options) -> str:
    padding = ""
    if options.task == "multiclass":
        fill = "-torch.inf" if options.from_logits else "0"
        padding = (
            " If NaN stands for a class that a row lacks, such as an option of a question, pass "
            f"torch.as_tensor(preds).nan_to_num({fill})."
        )
    return (
        "preds holds NaN (or a row of logits that are all -inf). Check whether the model has "
        f"diverged. To leave such entries out, set their labels to ignore_index.{padding}"
    )


def _out_of_range(value: float) -> str:
    advice = "If these are logits, pass from_logits=True."
    if value < 0:
        advice += " If they are log-probabilities, pass preds.exp() instead."
    else:
        advice += " If they are percentages, pass preds / 100."
    if -_HALF_PRECISION < value < 1 + _HALF_PRECISION:
        advice += " If they are probabilities with a rounding error, pass preds.clip(0, 1)."
    return f"preds holds {value:.8g}, which is outside [0, 1]. {advice}"


def _bad_row_sum(options: Options, value: float) -> str:
    dim = options.class_dim or 1
    some = (
        " If the rows hold only the classes that can be the label, such as a question's options "
        f"among a vocabulary, pass preds / preds.sum({dim}, keepdims=True)."
    )
    some = some if value < 1 else ""
    return (
        f"A row of preds sums to {value:.6g}, but class probabilities must sum to 1. Check that "
        f"the softmax ran over dimension {dim}. Pass from_logits=True for logits, or "
        f"{_multilabel(options)} for a probability of its own in each column.{some}"
    )


def _multilabel(options: Options) -> str:
    columns = max(options.columns, 2)
    return f"task='multilabel', num_labels={columns} and labels of the shape of preds"


def _not_one_hot(options: Options) -> str:
    dim, ignored = options.class_dim or 1, options.ignore_index
    classes = f"target.argmax({dim})"
    if ignored is not None:
        classes += f".masked_fill((target == {ignored}).all({dim}), {ignored})"
    return (
        "target has the shape of preds, but holds neither one-hot labels nor class indices. "
        f"{_MIXED} If the labels were only smoothed, pass {classes}. If a row can have several "
        f"labels or none, pass {_multilabel(options)}. To leave an entry out, fill its whole row "
        f"with ignore_index. {_VOTES}"
    )


def _missing_label(options: Options, label: float) -> str:
    ignored = options.ignore_index
    if not math.isfinite(label):
        mark = -100 if ignored is None else ignored
        return (
            f"To leave missing labels out, pass torch.as_tensor(target).nan_to_num({mark}, {mark}, "
            f"{mark}) and ignore_index={mark}."
        )
    if ignored is None:
        return f"If it marks a missing label, pass ignore_index={label:.0f}."
    return (
        f"If it marks a missing label too, pass target.long().masked_fill(target == {label:.0f}, "
        f"{ignored})."
    )


def _relabelled(options: Options, labels: str) -> str:
    """Return the code, for a message, that relabels and keeps the ignored labels ignored."""
    if (ignored := options.ignore_index) is None:
        return labels
    return f"({labels}).long().masked_fill(target == {ignored}, -100) and ignore_index=-100"
