"""These modules estimate the size and the direction of the calibration error."""
