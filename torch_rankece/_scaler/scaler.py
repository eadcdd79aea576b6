"""The module that applies a fitted temperature."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from .._inputs.conversion import as_tensor
from .._inputs.options import ClassDim, Options, check_integer
from .._state.store import MAX_CELLS
from .._warnings import Warned, warn
from . import folding, workarounds
from .checksum import Checksum
from .fit_temperature import classes_of
from .formula import scaled, shift_of_columns

torch.fx.wrap("scaled")  # FX cannot trace through it, since it looks at the logits' shape

_IDENTITY = {"temperature": 1.0, "shift": 0.0}
SHIP_WITH_CALIBRATE = (
    "To ship a model that needs no scaler, load the chosen checkpoint as a model, call "
    "torch_rankece.calibrate(model, loader), save the model, and test what was saved."
)


class TemperatureScaler(workarounds.BufferModule):
    """A module that holds a fitted temperature and shift, and applies them to logits.

    Use it where the fit should stay a module of the model, as when `CalibrationCallback` fits it
    anew for each checkpoint. To ship a calibrated model that needs no scaler, load the chosen
    checkpoint and call `torch_rankece.calibrate(model, loader)`. For predictions alone, use
    `fit_calibration`.

    In eval mode it gives logits / temperature + shift, which is the temperature scaling of Guo et
    al. (2017) with the shift of Platt (1999). In training mode, in which a new scaler starts, it
    gives the logits unchanged. `temperature` and `shift` are buffers that start at 1 and 0, so they
    travel in checkpoints and exports, and no optimiser sees them. They stay in float32 when the
    model is cast to half precision, and so do the scaled logits. Loading a checkpoint that lacks
    them leaves them as they are.

    Args:
        num_labels: For a multilabel task, which has a temperature and a shift for each label.
            Without it, a class dimension of size 2 is read as a binary model's two columns a and b,
            which become a / T and b / T + shift. Pass 1 if they are separate binary logits.
        num_classes: For a fit with `class_shifts`, which has a shift for each class.
        class_dim: Where the classes, the labels or the two columns are: 1 or -1. None means 1, so
            logits of the shape (N, T, 2) need -1.

    Example:
        >>> import torch
        >>> scaler = TemperatureScaler().eval()
        >>> scaler.set({"temperature": 2.0, "shift": 0.0})
        >>> scaler(torch.tensor([[4.0, 1.0, -2.0]]))
        tensor([[ 2.0000,  0.5000, -1.0000]])
    """

    temperature: Tensor
    shift: Tensor
    if TYPE_CHECKING:  # TorchScript would try to compile these classes
        _fitted_to: Checksum | None
        _classes: int | None
        _warned: Warned

    def __init__(
        self,
        *,
        num_labels: int | None = None,
        num_classes: int | None = None,
        class_dim: ClassDim = None,
    ) -> None:
        super().__init__()
        if num_labels is not None and num_classes is not None:
            raise ValueError(
                "Pass num_labels for a multilabel task, or num_classes for class shifts; not both."
            )
        for name, size, least in ("num_labels", num_labels, 1), ("num_classes", num_classes, 2):
            if size is not None:
                check_integer(name, size, least, MAX_CELLS)
        self.num_labels, self.num_classes = num_labels, num_classes
        self.class_dim = Options(class_dim=class_dim).class_dim
        for name, size in ("temperature", num_labels), ("shift", num_labels or num_classes):
            self.register_constant(name, () if size is None else (size,), _IDENTITY[name])
        vars(self).update(_notes())

    def forward(self, logits: Tensor) -> Tensor:
        """Scale the logits, unless the module is in training mode.

        Example:
            >>> import torch
            >>> TemperatureScaler()(torch.tensor([4.0, 1.0]))
            tensor([4., 1.])
        """
        if not torch.jit.is_scripting():  # type: ignore[attr-defined]
            self._check_call(logits)
        if self.training or self._paused:
            return logits
        return scaled(logits, self.temperature, self.shift, self.class_dim)

    def set(self, fit: Mapping[str, Any]) -> None:
        """Take the `temperature` and `shift` of a fit. If it is refused, nothing changes.

        A fit applies to logits, even if it was made from probabilities. Give the scaler
        `probs.log()` for a multiclass task, and `probs.logit()` for a binary or multilabel one.
        The scaler applies it only in eval mode. To calibrate predictions that you hold in an array,
        use `fit_calibration`, whose result can simply be called.

        Args:
            fit: What `fit_temperature` or `TemperatureFit.compute` returned.

        Example:
            >>> from torch_rankece.functional import fit_temperature
            >>> scaler = TemperatureScaler()
            >>> scaler.set(fit_temperature([0.1] * 4 + [0.9] * 4, [0, 0, 0, 1, 0, 1, 1, 1]))
            >>> bool(scaler.temperature > 1)
            True
        """
        if not isinstance(fit, Mapping) or not _IDENTITY.keys() <= fit.keys():
            raise ValueError(
                "set takes the dict that fit_temperature returns, with the keys 'temperature' and "
                f"'shift'; got {fit!r:.200}."
            )
        if beyond := [x for x in ("matrix", "spline") if fit.get(x) is not None]:
            raise ValueError(
                f"A scaler holds only a temperature and shifts, but this fit has a {beyond[0]}. "
                "Use Calibration.from_dict(fit).as_module() in place of the scaler."
            )
        temperature, shift = (
            as_tensor(key, fit[key], float).cpu().to(self.temperature.dtype) for key in _IDENTITY
        )
        shift = self._for_each_class(shift)
        if (temperature.numel(), shift.numel()) != (self.temperature.numel(), self.shift.numel()):
            option = f"num_{'labels' if temperature.ndim else 'classes'}={shift.numel()}"
            raise ValueError(
                f"The fit has {temperature.numel()} temperatures and {shift.numel()} shifts, but "
                f"the scaler holds {self.temperature.numel()} and {self.shift.numel()}. Create it "
                f"with {option if shift.ndim else 'no num_labels'}."
            )
        if not ((temperature > 0) & temperature.isfinite() & shift.isfinite()).all():
            raise ValueError(
                "A temperature must be positive and finite, and a shift finite; got "
                f"{temperature.tolist()!s:.200} and {shift.tolist()!s:.200}."
            )
        with torch.inference_mode():  # Buffers made in this mode can only be written in it.
            self.temperature.copy_(temperature.reshape(self.temperature.shape))
            self.shift.copy_(shift.reshape(self.shift.shape))
        self._note(temperature, shift)
        self._classes = classes_of(fit)

    def reset_parameters(self) -> None:
        """Go back to the identity: a temperature of 1, and no shift.

        Example:
            >>> scaler = TemperatureScaler()
            >>> scaler.set({"temperature": 2.0, "shift": 0.0})
            >>> scaler.reset_parameters()
            >>> scaler.temperature
            tensor(1.)
        """
        with torch.inference_mode():
            for name, identity in _IDENTITY.items():
                self.get_buffer(name).fill_(identity)
        self._fitted, self._fitted_to, self._classes = False, None, None

    def fold_into(self, layer: nn.Module) -> None:
        """Move the fit into the layer that gives the logits, and go back to the identity.

        The layer then gives the scaled logits in either mode, without a scaler or this package. It
        gets new parameters, so another layer that shared them stays as it was, and an optimiser
        must be made anew. If the layer is refused, nothing changes.

        This method sees one layer and never the model. The model is not calibrated if anything
        but a softmax or a sigmoid changes the layer's output, as a cosine head, a soft cap or an
        adapter does. The fit is lost if a checkpoint is loaded over the layer, or if the model's
        class ties the layer to its embedding again on loading. To ship a model, prefer
        `torch_rankece.calibrate(model, loader)` on the checkpoint that is shipped. It changes only
        weights that nothing shares, and checks the model's output.

        Args:
            layer: An `nn.Linear` or a convolution, whose outputs are the classes or labels. It
                needs a bias if the fit has a shift. Another number of outputs than the fit had
                classes is refused, unless the fit was given as plain numbers or loaded from a
                checkpoint, which do not record the classes.

        Example:
            >>> import torch
            >>> head, scaler = torch.nn.Linear(4, 3), TemperatureScaler()
            >>> before = head(torch.ones(4))
            >>> scaler.set({"temperature": 2.0, "shift": 0.0})
            >>> scaler.fold_into(head)
            >>> torch.allclose(head(torch.ones(4)), before / 2)
            True
        """
        outputs = folding.outputs_of(layer)
        self._check_outputs(type(layer).__name__, outputs)
        if not holds_fit(self):
            warn(
                "The scaler holds no fit, so fold_into changed nothing. Either it was folded "
                "already, or no fit has reached it: call trainer.validate with the callback's "
                "scaler option, or scaler.set(fit_temperature(...))."
            )
            return
        stale = self._fitted_to is not None and not self._fitted_to.includes(layer)
        folding.fold(layer, self.temperature, shift_of_columns(self.shift, outputs))
        self.reset_parameters()
        if stale:
            warn(
                "The fit that was folded belongs to other weights than this layer had, so the "
                f"model is not calibrated. {SHIP_WITH_CALIBRATE}"
            )

    def extra_repr(self) -> str:
        """Return the options, as `print(model)` shows them.

        Example:
            >>> TemperatureScaler(num_labels=3)
            TemperatureScaler(num_labels=3, class_dim=None)
        """
        size = f"num_classes={self.num_classes}" if self.num_classes else None
        return f"{size or f'num_labels={self.num_labels}'}, class_dim={self.class_dim}"

    def _check_outputs(self, name: str, outputs: int) -> None:
        """Refuse a layer whose outputs cannot be the classes or labels of the fit."""
        if self.shift.numel() not in (1, outputs):
            kind = "labels" if self.num_labels else "classes"
            raise ValueError(
                f"The scaler has {self.shift.numel()} {kind}, but this {name} has {outputs} "
                f"outputs. Pass the layer that gives the logits. {folding.USE_CALIBRATE}"
            )
        # A single output is a binary logit, or the score of each option of a question in turn.
        if self._classes not in (None, outputs) and outputs > 1 and self.num_labels is None:
            raise ValueError(
                f"The fit was made for {self._classes} classes, but this {name} has {outputs} "
                f"outputs. Pass the layer that gives the logits. {folding.USE_CALIBRATE} If the "
                "logits are a slice or a reshaping of these outputs, first call "
                "scaler.set(scaler.state_dict()), which keeps the fit and forgets its classes."
            )

    def _for_each_class(self, shift: Tensor) -> Tensor:
        """Expand a single shift to one for each class, if this scaler has class shifts."""
        if self.num_classes is None or shift.ndim:
            return shift
        return shift_of_columns(shift, self.num_classes).expand(self.num_classes)

    def _note(self, temperature: Tensor, shift: Tensor) -> None:
        # A flag is needed, since the buffers' values cannot be read while a model is exported.
        self._fitted = not temperature.is_meta and is_fit(temperature, shift)
        self._fitted_to, self._classes = None, None

    def _loading(self, buffers: dict[str, Tensor]) -> dict[str, Tensor]:
        if len(buffers) < len(_IDENTITY):  # This is one shard of several, or an older checkpoint.
            return buffers
        self._note(**buffers)
        return buffers | {"shift": self._for_each_class(buffers["shift"])}

    @torch.jit.unused
    def _check_call(self, logits: Tensor) -> None:
        traced = isinstance(logits, torch.fx.Proxy)
        if not traced and not isinstance(logits, Tensor):
            raise ValueError("TemperatureScaler takes a tensor of logits, such as output.logits.")
        if self.training and not self._paused and self._fitted:
            warned = None if torch.compiler.is_dynamo_compiling() else self._warned
            _warn_of_training_mode(warned, traced, torch.is_grad_enabled())

    def __prepare_scriptable__(self) -> "TemperatureScaler":
        if self.training and self._fitted:
            _warn_of_training_mode(self._warned, True, True)
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Return the state unpaused, since no callback would resume a copy."""
        return {**nn.Module.__getstate__(self), "_paused": False}

    def __setstate__(self, state: dict[str, Any]) -> None:
        nn.Module.__setstate__(
            self, {"num_classes": None, "_constants": _IDENTITY} | _notes() | state
        )


def holds_fit(scaler: TemperatureScaler) -> bool:
    return is_fit(scaler.temperature, scaler.shift)


def is_fit(temperature: Tensor, shift: Tensor) -> bool:
    return bool((temperature != 1).any() or (shift != 0).any())


def _notes() -> dict[str, Any]:
    """Return the initial values of the attributes that are not in the `state_dict`."""
    unknown = {"_fitted_to": None, "_classes": None}
    return {"_paused": False, "_fitted": False, "_warned": Warned()} | unknown


@workarounds.run_while_tracing
def _warn_of_training_mode(warned: Warned | None, traced: bool, with_gradients: bool) -> None:
    """Warn that a fit is not applied, if the call looks like a prediction or an export.

    `warned` is None while compiling, which happens once, since torch 2.6 can pass only constants.
    """
    if traced or workarounds.is_exporting() or not (with_gradients or workarounds.in_training()):
        (warned or Warned()).once(
            "training mode",
            "This TemperatureScaler holds a fit, but is in training mode, so it scales nothing. "
            "Call model.eval() before you predict or export. torch_rankece.calibrate(model, "
            "loader) calibrates a model in either mode. For predictions alone use fit_calibration, "
            "whose result has no training mode.",
        )
