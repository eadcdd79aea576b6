"""The public result of a calibration: how it applies to new predictions, and describes itself."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._inputs.conversion import Values, as_tensor
from .._inputs.suspicions import ROW_SUM_WITHIN
from .._inputs.values import CLAMPED_WITHIN
from .._state.softmax_loss import MASKED_FROM
from . import certain, record
from .methods import Map, Method
from .record import Record


class Calibration:
    """A fitted calibration, as `calibrate` and `fit_calibration` return it.

    Call it on new predictions to calibrate them, and print it to read what it does. It cannot be
    changed, and has no training mode. If `folded_into` names a layer, the model's outputs are
    calibrated already, and the result must not be applied to them again.

    The methods are those of Guo et al. (2017), Platt (1999) and Berta, Holzmüller, Jordan and Bach
    (2025). The rule that chooses among them is this package's own (docs/methods/fits.md).

    Example:
        >>> from torch_rankece.functional import fit_calibration
        >>> preds, target = [0.1, 0.9] * 500, [0, 1, 0, 1, 0, 1, 1, 0] * 125  # 75% are right
        >>> result = fit_calibration(preds, target)
        >>> result.method
        'temperature'
        >>> print(f"{result([0.9])[0]:.2f}")
        0.75
    """

    _record: record.Record

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError("A Calibration comes from calibrate, fit_calibration or from_dict.")

    def __call__(self, preds: Values) -> Tensor:
        """Calibrate predictions of the kind that was fitted: probabilities, or logits.

        The result has the shape, the dtype and the device of `preds`.
        """
        return _apply(self._record, preds)

    @property
    def method(self) -> Method:
        """The method that was chosen. For a multilabel task it includes that of every label."""
        return self._record.method

    @property
    def temperature(self) -> Tensor:
        """T in z / T + b, with a value for each label of a multilabel task. It is 1 if unused."""
        return self._record.temperature.clone()

    @property
    def shift(self) -> Tensor:
        """b in z / T + b or z W + b, with a value for each class or label. It is 0 if unused."""
        return self._record.shift.clone()

    @property
    def matrix(self) -> Tensor | None:
        """W in z W + b. It is None for the other methods."""
        return None if self._record.matrix is None else self._record.matrix.clone()

    @property
    def before(self) -> dict[str, float]:
        """The `log_loss`, `multiscale_ece`, `ece` and `accuracy` of the given predictions.

        Independent samples without weights also have `rank_ece`.
        """
        return dict(self._record.before)

    @property
    def after(self) -> dict[str, float]:
        """The same figures after the calibration, each prediction under a fit that held it out.

        Nothing can be held out of a single row or cluster, and the printed text then says so.
        """
        return dict(self._record.after)

    @property
    def folded_into(self) -> str | None:
        """The name of the layer that `calibrate` changed, or None if no model was changed."""
        return self._record.folded_into

    def to_dict(self) -> dict[str, Any]:
        """Return a dict of plain JSON values, which every later release can read.

        Example:
            >>> from torch_rankece.functional import fit_calibration
            >>> fit_calibration([0.2, 0.7, 0.9], [0, 1, 1]).to_dict()["format_version"]
            1
        """
        return record.to_dict(self._record)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Calibration":
        """Read what `to_dict` returned. A damaged or newer dict raises a ValueError.

        Example:
            >>> import json
            >>> from torch_rankece.functional import fit_calibration
            >>> text = json.dumps(fit_calibration([0.2, 0.7, 0.9], [0, 1, 1]).to_dict())
            >>> Calibration.from_dict(json.loads(text)).method
            'none'
        """
        return calibration_of(record.from_dict(stored))

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle then holds the stored format, and none of the private classes' fields.
        return Calibration.from_dict, (self.to_dict(),)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Calibration) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash(str(self))

    def __repr__(self) -> str:
        return _describe(self._record)


def calibration_of(fitted: record.Record) -> Calibration:
    result = Calibration.__new__(Calibration)
    result._record = fitted
    return result


Calibration.__module__ = "torch_rankece"  # Pickles name the class by its public path.


def _apply(record: Record, preds: Any) -> Tensor:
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


def _describe(record: Record) -> str:
    return "\n".join([_method(record), *_effects(record), *_layer(record), *record.notes])


def _method(record: Record) -> str:
    start = f"Method: {record.method}."
    if record.method == "none":
        return f"{start} The predictions stay as they are."
    if record.method == "matrix":
        return f"{start} Each new logit is a weighted sum of the old ones, plus a shift."
    if record.task == "multilabel":
        fitted = int(((record.temperature != 1) | (record.shift != 0)).sum())
        return f"{start} Each label has its own fit, and {fitted} of {len(record.shift)} change."
    divided = f"divided by {float(record.temperature):.3g}"
    shifted = "shifted by an amount for each class"
    if record.task == "binary":
        shifted = f"shifted by {float(record.shift):+.3g}"
    steps = {"shift": shifted, "temperature": divided}.get(record.method)
    return f"{start} The logits are {steps or f'{divided} and then {shifted}'}."


def _effects(record: Record) -> Iterator[str]:
    before, after = record.before, record.after
    if record.method == "none":
        yield (
            f"Their log loss is {before['log_loss']:.4f}, their binned ECE {before['ece']:.1%} and "
            f"their accuracy {before['accuracy']:.1%}."
        )
        return
    data = "held-out data" if record.held_out else "the fitted data, which flatters the fit"
    yield (
        f"On {data}: log loss {before['log_loss']:.4f} -> {after['log_loss']:.4f}, binned ECE "
        f"{before['ece']:.1%} -> {after['ece']:.1%}, accuracy {before['accuracy']:.1%} -> "
        f"{after['accuracy']:.1%}."
    )
    yield " ".join(_decisions(record))


def _decisions(record: Record) -> Iterator[str]:
    what = "top class" if record.task == "multiclass" else "decision at 0.5"
    if record.matrix is None and not record.shift.any():
        yield f"No {what} changes."
        return
    if record.changed == 0:
        yield f"The {what} can change, though it did for none of these predictions."
    else:
        share = f"{record.changed:.1%}" if record.changed >= 0.001 else "under 0.1%"
        yield f"The {what} changes for {share} of these predictions."
    if record.task == "binary":
        threshold = _with_digits(float(record.shift.sigmoid()))
        yield f"To keep the old decisions, compare the new probability with {threshold}."
    elif record.task == "multilabel":
        yield "To keep the old decisions, compare the new probabilities with shift.sigmoid()."


def _layer(record: Record) -> Iterator[str]:
    if record.folded_into is not None:
        where = f"the layer {record.folded_into!r}" if record.folded_into else "the model's weights"
        yield (
            f"It is folded into {where}, and the model's output was checked. Save the model, and "
            "do not apply this result to its outputs again."
        )


def _with_digits(p: float) -> str:
    """Give four significant digits of a probability's distance from the nearer of 0 and 1."""
    distance = max(min(p, 1 - p), 1e-12)
    return f"{p:.{3 - math.floor(math.log10(distance))}f}"
