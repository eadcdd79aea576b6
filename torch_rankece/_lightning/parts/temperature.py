"""The part of the callback that fits a temperature, and logs it."""

from ..._inputs.checks.values import NaNPredictionsError
from ..._inputs.options.shared import Options
from ..._measures.scaler_fit import ScalerFitMeasure
from ..._measures.temperature import LOSS_KEYS, PAIR_KEYS
from ..._state.stores.base import Store
from .base import Epoch, Part
from .scaler import ScalerPart


def temperature_keys(options: Options, class_shifts: bool) -> tuple[str, ...]:
    """Return the fit's keys. Those with a value for each label or class need `average=None`."""
    if options.task == "multilabel" and options.average is not None:
        return LOSS_KEYS
    if class_shifts and options.average is not None:
        return "temperature", *LOSS_KEYS
    return *PAIR_KEYS, *LOSS_KEYS


class TemperaturePart(Part):
    def __init__(
        self, options: Options, class_shifts: bool, logged: bool, scaler: ScalerPart | None
    ) -> None:
        self._measure = ScalerFitMeasure(class_shifts)
        self._store = self._measure.store(options)
        self._options, self._logged, self._scaler = options, logged, scaler

    def stores(self, stage: str) -> list[Store]:
        return [self._store] if self._logged or stage == "val" else []

    def finish(self, epoch: Epoch) -> None:
        if (samples := epoch.samples.get(self._store)) is None:
            return
        try:
            fit = self._measure.value(samples)
        except NaNPredictionsError:
            fit = epoch.nan(PAIR_KEYS, samples, self._options.num_labels)
            fit |= epoch.nan(LOSS_KEYS, samples)
            if self._measure.class_shifts:
                fit |= epoch.nan(["shift"], samples, self._options.num_classes)
        epoch.log(
            {key: fit[key] for key in temperature_keys(self._options, self._measure.class_shifts)}
        )
        first_validation_loader = epoch.stage == "val" and not epoch.loader
        if self._scaler and first_validation_loader and fit["log_loss"].isfinite():
            self._scaler.set(epoch.trainer, fit)
