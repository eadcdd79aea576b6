"""The temperature scaler, which holds a fit, applies it, and can fold it into a layer."""

from .scaler import TemperatureScaler as TemperatureScaler  # Older pickles look for it here.
