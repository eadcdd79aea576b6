"""The module that holds a fit, and the ways in which the fit reaches production."""

from .scaler import TemperatureScaler as TemperatureScaler  # older pickles look for it here
