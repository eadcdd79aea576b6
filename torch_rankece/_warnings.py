"""The package's warnings."""

import os
import sys
import warnings

_PACKAGE = os.path.dirname(__file__) + os.sep


class CalibrationWarning(UserWarning):
    """Lets the tests tell our warnings from those of other libraries."""


def warn(message: str) -> None:
    """Warn from the nearest line outside the package, where Python then shows it once."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CalibrationWarning, stacklevel=level)
