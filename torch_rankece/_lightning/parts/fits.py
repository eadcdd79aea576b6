"""Check that a scaler's fit belongs to the weights of the model or checkpoint that holds it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import Module

from ..._measures.scaler_fit import classes_of, note_classes
from ..._measures.temperature import PAIR_KEYS
from ..._scaler import TemperatureScaler
from ..._scaler.checksum import Checksum
from ..._scaler.scaler import SHIP_WITH_CALIBRATE, is_fit
from ..._warnings import Warned
from .. import workarounds

_VALIDATE_AGAIN = (
    "Call trainer.validate on those weights to fit their own temperature. A scaler inside the "
    f"model is then kept by trainer.save_checkpoint. {SHIP_WITH_CALIBRATE}"
)


class _Fit(NamedTuple):
    weights: Checksum
    buffers: dict[str, Tensor]

    def is_in(self, state: Mapping[str, Any], prefix: str = "") -> bool:
        held = ((state.get(prefix + key), own) for key, own in self.buffers.items())
        return all(x is not None and torch.equal(x.cpu().float(), own) for x, own in held)


class FitLog:
    """Every fit that a callback has made, each with the checksum of the weights it was made for."""

    def __init__(self) -> None:
        self._fits: list[_Fit] = []
        self._untrained: Checksum | None = None  # This run began with these weights.
        self._earlier = 0  # So many of the fits come from earlier runs.
        self._warned = Warned()

    def add(self, weights: Checksum, scaler: TemperatureScaler, fit: dict[str, Tensor]) -> None:
        scaler.set(fit)
        buffers = {
            key: scaler.get_buffer(key).to("cpu", torch.float32, copy=True) for key in PAIR_KEYS
        }
        note_classes(buffers, classes_of(fit))
        self._fits.append(_Fit(weights.read(), buffers))
        self.restore(weights, scaler)

    def restore(self, weights: Checksum, scaler: TemperatureScaler) -> bool:
        """Give the scaler the fit of these weights, if they have one."""
        if (fit := self._fit_of(weights)) is not None:
            scaler.set(fit.buffers)
            workarounds.note_weights(scaler, fit.weights)
        return fit is not None

    def start_training(self, model: Module) -> None:
        self._untrained, self._earlier = Checksum.of(model).read(), len(self._fits)
        self._warned.reset()

    def end_training(self, model: Module, scaler: TemperatureScaler, source: str) -> None:
        weights, untrained, self._untrained = Checksum.of(model), self._untrained, None
        if untrained is None or self.restore(weights, scaler) or untrained.matches(weights):
            return  # Lightning's tuners end with the weights that they began with.
        cause = f"No validation fitted {source} during this run."
        if len(self._fits) > self._earlier:
            cause = (
                "The run ends with other weights than were last validated, as after further steps "
                f"or with averaged weights, so the fit of {source} is not theirs."
            )
        self._warned.once("end", f"{cause} {_VALIDATE_AGAIN}")

    def check_model(self, model: Module, scaler: TemperatureScaler, source: str) -> None:
        if self._is_misplaced(Checksum.of(model), scaler.state_dict()):
            self._warned.once(
                "model",
                f"The fit of {source} was made for other weights than the model has now. "
                f"{_VALIDATE_AGAIN}",
            )

    def check_checkpoint(
        self, state: dict[str, Any], prefix: str, scaler: TemperatureScaler, training: bool
    ) -> None:
        """Put the fit of the checkpoint's weights into it, or warn that they have none."""
        known = self._fits[-1].weights if self._fits else self._untrained
        if known is None or any(type(state.get(prefix + key)) is not Tensor for key in PAIR_KEYS):
            return
        weights = known.same_in(state)
        fit = self._fit_of(weights)
        # Outside training, the scaler holds what the user chose.
        if fit is not None and (training or fit.is_in(scaler.state_dict())):
            for key, value in fit.buffers.items():
                state[prefix + key] = value.to(state[prefix + key], copy=True)
            return
        trained = training and self._untrained is not None and not self._untrained.matches(weights)
        if trained or (not training and self._is_misplaced(weights, state, prefix)):
            self._warned.once(
                "checkpoint",
                "This checkpoint has other weights than were last validated, so its scaler does "
                "not calibrate it. That is so of one saved every n steps, or if a callback swaps "
                f"the weights for validation. {_VALIDATE_AGAIN}",
            )

    def _fit_of(self, weights: Checksum) -> _Fit | None:
        return next((fit for fit in reversed(self._fits) if fit.weights.matches(weights)), None)

    def _is_misplaced(self, weights: Checksum, state: Mapping[str, Any], prefix: str = "") -> bool:
        """Return whether the state holds a fit that this callback made for other weights."""
        held = [x for x in self._fits if x.is_in(state, prefix) and is_fit(**x.buffers)]
        return bool(held) and not any(fit.weights.matches(weights) for fit in held)
