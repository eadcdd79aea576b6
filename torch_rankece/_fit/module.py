"""The module that applies a calibration. Pickled models name its path and its attributes."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from .._inputs.suspicions import ROW_SUM_WITHIN
from .._inputs.values import CLAMPED_WITHIN
from . import formula
from .record import Record


class CalibrationModule(nn.Module):
    """A fitted calibration as a module, which `Calibration.as_module` returns.

    The fit is held in float64 buffers, which follow the model to its device but are never cast.
    """

    temperature: Tensor
    shift: Tensor
    if TYPE_CHECKING:  # TorchScript must see for itself which buffers are None.
        matrix: Tensor | None
        floor: Tensor | None
        knots: Tensor
        slopes: Tensor
        offset: Tensor | None

    def __init__(self, record: Record) -> None:
        super().__init__()
        self.is_identity, self.from_logits = record.method == "none", record.from_logits
        self.is_distribution = record.class_dim is not None and record.task != "multilabel"
        self.class_dim, self.floor_is_bound = record.class_dim or 0, record.floor_is_bound
        shift = record.class_map.shift if self.is_distribution else record.shift
        self.columns = len(shift) if self.class_dim else 0  # Any number will do where this is 0.
        has_one_floor = record.floor is None or len(record.floor) == 1
        if record.task == "multiclass" and record.class_map.keeps_answers and has_one_floor:
            self.columns, shift = 0, shift[:1]
        knots, slopes, offset = record.spline or (None, None, None)
        buffers = {"temperature": record.temperature, "shift": shift, "matrix": record.matrix}
        buffers |= {"floor": record.floor, "knots": knots, "slopes": slopes, "offset": offset}
        for name, x in buffers.items():
            if x is None:  # torch.export fails on a buffer that is None.
                setattr(self, name, None)
            else:  # An identity would ignore another fit's state_dict, so it has no key to load.
                self.register_buffer(name, x.clone(), persistent=not self.is_identity)

    def forward(self, preds: Tensor) -> Tensor:
        """Calibrate predictions of the kind that was fitted, and keep their shape and dtype."""
        if torch.jit.is_scripting():  # type: ignore[attr-defined]
            return self._calibrated(preds)
        return self._checked(preds)

    @torch.jit.unused
    def _checked(self, preds: Tensor) -> Tensor:
        if not isinstance(preds, Tensor):
            raise ValueError("A calibration's module takes a tensor, such as output.logits.")
        if not torch.jit.is_tracing():  # type: ignore[attr-defined, no-untyped-call]
            self._check_shape(preds)
            if not (self.from_logits or preds.is_meta or torch.compiler.is_compiling()):
                self._check_probabilities(preds)
        device = preds.device.type
        if self.matrix is None or preds.is_meta or not torch.is_autocast_enabled(device):
            return self._calibrated(preds)
        with torch.autocast(device, enabled=False):  # The product would have half precision.
            return self._calibrated(preds)

    def _calibrated(self, preds: Tensor) -> Tensor:
        if self.is_identity:
            return preds.clone()
        x = preds if preds.dtype == torch.float64 else preds.float()
        is_moved = self.class_dim == 1 and x.dim() > 2
        x = x.transpose(1, -1) if is_moved else x
        new = self._of_classes(x) if self.is_distribution else self._of_labels(x)
        return (new.transpose(1, -1) if is_moved else new).to(preds.dtype)

    def _of_classes(self, x: Tensor) -> Tensor:
        z = x if self.from_logits else x.clamp(min=0.0).log()
        if self.floor is not None:
            z = formula.raised(z, self.floor, self.floor_is_bound)
        z = formula.of_classes(z, self.temperature.reciprocal(), self.shift, self.matrix)
        if self.knots is not None:
            z = formula.splined(z, self.knots, self.slopes, self.offset)
        return z if self.from_logits else z.softmax(-1)

    def _of_labels(self, x: Tensor) -> Tensor:
        z = x if self.from_logits else x.clamp(0.0, 1.0).logit()
        if self.floor is not None:
            z = formula.raised_logit(z, self.floor, self.floor_is_bound)
        new = z / self.temperature.to(z) + self.shift.to(z)
        if self.offset is not None:
            new = self.offset.to(z) + formula.spline(new, self.knots, self.slopes)
        z = formula.of_labels(z, new)
        return z if self.from_logits else z.sigmoid()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        # torch has no public way to keep a buffer's dtype. Apple's GPUs have no float64.
        for name, buffer in list(self.named_buffers()):
            moved = fn(buffer.float())
            dtype = torch.float32 if moved.is_mps else torch.float64
            self._buffers[name] = (moved if buffer.is_meta else buffer).to(moved.device, dtype)
        return self

    def _check_shape(self, preds: Tensor) -> None:
        if not self.class_dim:
            return
        dim = self.class_dim if preds.ndim > 1 else 0  # A single prediction has only its classes.
        if preds.ndim == 0 or (self.columns and preds.shape[dim] != self.columns):
            where = "dimension 1" if self.class_dim == 1 else "the last dimension"
            raise ValueError(
                f"This calibration was fitted to {self.columns or 'several'} columns in {where}, "
                f"but preds has the shape {tuple(preds.shape)}."
            )

    def _check_probabilities(self, preds: Tensor) -> None:
        p = preds.float()
        wrong = ((p < -CLAMPED_WITHIN) | (p > 1 + CLAMPED_WITHIN)).any()
        if self.is_distribution:
            wrong |= ((p.sum(self.class_dim if p.ndim > 1 else 0) - 1).abs() > ROW_SUM_WITHIN).any()
        if wrong:
            rule = " that add up to 1" if self.is_distribution else ""
            raise ValueError(
                "This calibration was fitted to probabilities, so preds must be numbers from 0 to "
                f"1{rule}. To calibrate logits, fit with from_logits=True."
            )
