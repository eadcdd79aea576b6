"""A fitted temperature remembers how many logits a row had, so that a scaler can check a layer.

The number is an attribute of the `temperature` tensor. A key of its own would end up in users'
logs, and a subclass of dict would keep a saved fit from loading with `weights_only=True`.
"""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from .._state.samples import Samples
from .._state.stores.base import Store
from .temperature import TemperatureMeasure

_ATTRIBUTE = "_fitted_classes"


class ScalerFitMeasure(TemperatureMeasure):
    """This measure fits a temperature, and notes its number of classes for `TemperatureScaler`."""

    def value(self, samples: Samples[Store]) -> dict[str, Tensor]:
        fit, options = super().value(samples), samples.options
        if options.task != "binary":
            note_classes(fit, options.columns)
        elif samples.entries_per_row == 1:  # Several entries may each have an output of their own.
            note_classes(fit, 2)
        return fit


def note_classes(fit: Mapping[str, Tensor], classes: int | None) -> None:
    """Record on a fit the number of classes or labels that it was made for."""
    setattr(fit["temperature"], _ATTRIBUTE, classes)


def classes_of(fit: Mapping[str, Any]) -> int | None:
    """Return the number of classes or labels that a fit was made for, or None if it is unknown."""
    return getattr(fit["temperature"], _ATTRIBUTE, None)
