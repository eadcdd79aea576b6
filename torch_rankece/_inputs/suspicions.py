"""Warn of valid input that was probably meant otherwise. The result stays what was asked for."""

import numpy as np
from torch import Tensor

from .._warnings import is_settled, settle, warn_once
from .batch import Batch
from .options import Options

ROW_SUM_WITHIN = 0.05
_CORNER = 16  # the entries along each dimension that are read to recognise one-hot labels
_SAMPLE = 256  # About so many logits are read to tell them from probabilities.
_MANY = 32  # Fewer values can look like probabilities or one-hot labels by chance.


def evidence(options: Options, batch: Batch) -> dict[str, Tensor]:
    """Return flags for `warn_of_evidence`, which are read along with the batch's extremes."""
    if len(batch.shape) < 2:
        return {}
    if _may_be_one_hot(options, batch):
        return {"one_hot": _looks_one_hot(options, batch)}
    if _may_be_stacked(options, batch) and batch.target.numel() >= _MANY:
        labels = batch.target.view(batch.shape)
        return {"stacked": ((labels.sum(1) == 1) & (labels.amin(1) == 0)).all()}
    return {}


def warn_of_evidence(options: Options, batch: Batch, found: dict[str, float]) -> None:
    if found.get("one_hot"):
        _warn_of_one_hot(options, batch)
    if found.get("stacked"):
        _warn_of_stacked_heads(options)


def warn_of_shapes(options: Options, batch: Batch) -> None:
    """Warn of what the shapes alone suggest, for a batch whose values may not be read."""
    if _may_be_one_hot(options, batch) and batch.shape[options.class_dim or 1] == 2:
        _warn_of_one_hot(options, batch)
    if _may_be_stacked(options, batch) and options.class_dim is None and len(batch.shape) > 2:
        _warn_of_stacked_heads(options)


def logit_sample(options: Options, batch: Batch) -> Tensor | None:
    """Return a flat sample of the logits, or None if there are none or they need no check."""
    preds = batch.preds
    if not options.from_logits or is_settled("probabilities") or preds.numel() == 0:
        return None
    if batch.has_large_labels and not batch.is_distribution:
        each = round(_SAMPLE ** (1 / preds.ndim))
        steps = (slice(None, None, max(size // each, 1)) for size in preds.shape)
        return preds[tuple(steps)].flatten()
    if not batch.is_distribution:
        return preds.flatten()[:: preds.numel() // _SAMPLE | 1]
    if preds.is_contiguous():
        return preds.flatten()[: max(_SAMPLE // preds.shape[-1], 1) * preds.shape[-1]]
    return preds[(0,) * (preds.ndim - 1)]


def warn_of_probabilities(batch: Batch, sample: np.ndarray) -> None:
    """Warn if the values that `logit_sample` chose look like probabilities."""
    if not 0 <= sample.min() <= sample.max() <= 1:
        settle("probabilities")
    elif _look_like_probabilities(batch, sample):
        warn_once(
            "probabilities",
            "preds are read as logits, but look like probabilities, which a second softmax or "
            "sigmoid would distort. If they are, leave out from_logits=True, and return them to "
            "the callback under the key 'probs', not 'logits'. Or pass the logits themselves.",
        )


def _look_like_probabilities(batch: Batch, sample: np.ndarray) -> bool:
    if batch.is_distribution:
        sums = sample.reshape(-1, batch.preds.shape[-1]).sum(1)
        # Half precision needs the wider tolerance, which a few logits might meet by chance.
        return bool(np.abs(sums - 1).max() < (0.01 if len(sample) >= _MANY else 1e-6))
    # An untrained model's logits can lie in [0, 1] too, but in a narrow and symmetric heap.
    values = sample[sample > 0]
    return len(values) >= _MANY and (np.ptp(values) > 0.5 or np.median(values) < values.max() / 5)


def _may_be_one_hot(options: Options, batch: Batch) -> bool:
    """Return whether binary entries could also be the one-hot columns of fewer samples."""
    several = len(batch.shape) > 1 and batch.shape[options.class_dim or 1] > 1
    return (
        several and options.task == "binary" and not batch.is_distribution and len(batch.preds) > 0
    )


def _looks_one_hot(options: Options, batch: Batch) -> Tensor:
    dim = options.class_dim or 1
    corner = (*[slice(_CORNER)] * (len(batch.shape) - 1), slice(None))
    preds, target = (
        x.view(batch.shape).movedim(dim, -1)[corner] for x in (batch.preds, batch.target)
    )
    looks = target.sum(-1) == 1
    if not options.from_logits:
        looks &= (preds.sum(-1) - 1).abs() < ROW_SUM_WITHIN
    return looks.all()


def _warn_of_one_hot(options: Options, batch: Batch) -> None:
    dim = options.class_dim or 1
    classes = batch.shape[dim]
    task = "" if classes == 2 else f", with task='multiclass' and num_classes={classes}"
    warn_once(
        "one-hot",
        "Each entry is read as a binary sample of its own, but these look like "
        f"{'two' if classes == 2 else classes} classes with one-hot labels. If they are, pass "
        f"target.argmax({dim}){task}. If each column has a score of its own, as in detection, "
        f"pass task='multilabel' and num_labels={classes}. Otherwise flatten preds and target.",
    )


def _may_be_stacked(options: Options, batch: Batch) -> bool:
    """Return whether preds (N, C, C, ...) could be C heads against one-hot labels (N, C, ...)."""
    if len(batch.shape) < 2 or options.class_dim == -1 or batch.preds.ndim == batch.target.ndim:
        return False
    return batch.shape[1] == batch.preds.shape[-1]


def _warn_of_stacked_heads(options: Options) -> None:
    otherwise = "" if options.validate_args else " Otherwise pass class_dim=1."
    warn_once(
        "stacked heads",
        "preds is read as (N, classes, ...) against class indices, but the shapes also fit "
        "(N, heads, classes, ...) against one-hot labels. If these are the heads of deep "
        f"supervision, pass the one that predicts, such as preds[:, 0].{otherwise}",
    )
