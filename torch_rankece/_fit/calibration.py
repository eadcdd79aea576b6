"""The public result of a calibration: what a user can do with it, and the text that it prints."""

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from .._inputs.conversion import Values, as_tensor
from . import formula, record
from .methods import Method
from .module import CalibrationModule
from .record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEVEL = 0.95  # that of the stored bins' intervals
# Beyond these, float32 probabilities near the threshold are too alike to be compared with it.
_FLAT, _SATURATED = 100.0, 12.0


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

    _record: Record

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError("A Calibration comes from calibrate, fit_calibration or from_dict.")

    def __call__(self, preds: Values) -> Tensor:
        """Calibrate predictions of the kind that was fitted: probabilities, or logits.

        The result has the shape, the dtype and the device of `preds`.
        """
        given = preds if isinstance(preds, Tensor) else as_tensor("preds", preds, np.float64)
        given = given if given.is_floating_point() else given.to(torch.get_default_dtype())
        return CalibrationModule(self._record).forward(given)

    def as_module(self) -> nn.Module:
        """Return a module that does what calling this result does, to put after any model.

        The module has buffers and no parameters, is the same in training mode, and keeps its
        precision when the model is cast. It survives `torch.jit.script`, `torch.export`,
        `torch.compile` and ONNX, where it no longer checks its input.

        Raises:
            ValueError: If the result is folded into a model, which then needs no module.

        Example:
            >>> import torch
            >>> from torch_rankece.functional import fit_calibration
            >>> result = fit_calibration([3.0] * 400, [1, 1, 1, 0] * 100, from_logits=True)
            >>> model = torch.nn.Sequential(torch.nn.Identity(), result.as_module())
            >>> print(f"{model(torch.tensor(3.0)).sigmoid():.2f}")
            0.75
        """
        if self.folded_into is not None:
            raise ValueError(
                "This calibration is folded into the model's weights already, so a module would "
                "apply it twice. Use the model as it is. For a module, calibrate with fold=False."
            )
        return CalibrationModule(self._record)

    def plot(self, ax: "Axes | None" = None) -> "tuple[Figure, Axes]":
        """Draw the reliability diagram before and after, the latter from held-out predictions.

        Of a classwise or multilabel task, it shows the class or label whose ECE was largest.

        Args:
            ax: The axes to draw on; by default those of a new figure.

        Example:
            >>> from torch_rankece.functional import fit_calibration
            >>> figure, ax = fit_calibration([0.6, 0.9] * 200, [0, 1, 1, 1] * 100).plot()
        """
        from ..plot import _draw  # matplotlib is optional

        fitted = self._record
        if fitted.bins is None:
            raise ValueError(
                "This Calibration was stored without the bins of its diagram. Fit it again, or "
                "draw the old and the new predictions with torch_rankece.plot.plot_reliability."
            )
        which = next((row.get("class") for row in fitted.bins["before"]), None)
        of_answers = fitted.is_confidence or (fitted.task == "multiclass" and which is None)
        after = "After, held out" if fitted.held_out else "After, on the fitted data"
        for when, label in ("before", "Before"), ("after", after):
            figure, ax = _draw.bins(fitted.bins[when], of_answers, _LEVEL, ax, label)
        assert ax is not None
        if which is not None:
            kind = "label" if fitted.task == "multilabel" else "class"
            ax.title.set_text(f"{ax.get_title()}, {kind} {which}")
        return figure, ax

    @property
    def method(self) -> Method:
        """The method that was chosen. For a multilabel task it includes that of every label.

        With "spline", `temperature`, `shift` and `matrix` describe the step before the spline.
        """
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

    def __getstate__(self) -> dict[str, Any]:
        # A pickle then holds the stored format, and names no class but this one.
        return self.to_dict()

    def __setstate__(self, stored: Mapping[str, Any]) -> None:
        self._record = record.from_dict(stored)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Calibration) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash(str(self))

    def __repr__(self) -> str:
        fitted = self._record
        return "\n".join([_method(fitted), *_effects(fitted), *_layer(fitted), *fitted.notes])


def calibration_of(fitted: Record) -> Calibration:
    result = Calibration.__new__(Calibration)
    result._record = fitted
    return result


Calibration.__module__ = "torch_rankece"  # Pickles name the class by its public path.


def _method(record: Record) -> str:
    start = f"Method: {record.method}."
    if record.method == "none":
        return f"{start} The predictions stay as they are."
    if record.task == "multilabel":
        fitted = int(((record.temperature != 1) | (record.shift != 0)).sum())
        return f"{start} Each label has its own fit, and {fitted} of {len(record.shift)} change."
    amount = "an amount for each class" if record.shift.ndim else f"{float(record.shift):+.3g}"
    steps = {
        f"divided by {float(record.temperature):.3g}": record.temperature != 1,
        "replaced by weighted sums of one another": record.matrix is not None,
        f"shifted by {amount}": record.shift.any(),
        "bent by a rising curve": record.spline is not None,
    }
    taken = ", and then ".join(step for step, is_taken in steps.items() if is_taken)
    return f"{start} The logits are {taken or 'divided by 1'}."


def _effects(record: Record) -> Iterator[str]:
    before, after = record.before, record.after
    if record.method == "none":
        yield (
            f"Their log loss is {before['log_loss']:.4f}, their ECE {before['ece']:.1%} and "
            f"their accuracy {before['accuracy']:.1%}."
        )
        return
    data = "held-out data" if record.held_out else "the fitted data, which flatters the fit"
    yield (
        f"On {data}: log loss {before['log_loss']:.4f} -> {after['log_loss']:.4f}, ECE "
        f"{before['ece']:.1%} -> {after['ece']:.1%}, accuracy {before['accuracy']:.1%} -> "
        f"{after['accuracy']:.1%}."
    )
    yield " ".join(_decisions(record))
    if record.new_range is not None:
        lowest, highest = (_with_digits(p, 2) for p in record.new_range)
        yield f"The new predictions run from {lowest} to {highest}."


def _decisions(record: Record) -> Iterator[str]:
    what = "top class" if record.task == "multiclass" else "decision at 0.5"
    if record.is_confidence:
        yield "No answer changes, only the confidence in it."
        return
    if record.class_map.keeps_answers if record.task != "multilabel" else not record.shift.any():
        yield f"No {what} changes, except by rounding."
        return
    if record.changed == 0:
        yield f"The {what} can change, though it did for none of these predictions."
    else:
        share = f"{record.changed:.1%}" if record.changed >= 0.001 else "under 0.1%"
        yield f"The {what} changes for {share} of these predictions."
    if record.task == "binary":
        yield f"To keep the old decisions, {_threshold(record)}."
    elif record.task == "multilabel":
        yield "To keep the old decisions, compare the new probabilities with shift.sigmoid()."


def _threshold(record: Record) -> str:
    """Say what a binary prediction of 0.5 becomes."""
    logit = record.shift
    if record.spline is not None:
        knots, slopes, offset = record.spline
        logit = formula.spline(logit, knots, slopes) + (offset or 0)
    if record.temperature > _FLAT or logit.abs() > _SATURATED:
        return "take them from the old predictions, since rounding blurs the new ones there"
    return f"compare the new probability with {_with_digits(float(logit.sigmoid()), 4)}"


def _layer(record: Record) -> Iterator[str]:
    if record.folded_into is not None:
        where = f"the layer {record.folded_into!r}" if record.folded_into else "the model's weights"
        yield (
            f"It is folded into {where}. Save the model, and do not apply this result to its "
            "outputs again."
        )


def _with_digits(p: float, digits: int) -> str:
    """Give so many significant digits of a probability's distance from the nearer of 0 and 1."""
    if p < 1e-4:
        return f"{p:.{digits}g}"
    return "1" if p > 1 - 1e-9 else f"{p:.{digits - 1 - math.floor(math.log10(min(p, 1 - p)))}f}"
