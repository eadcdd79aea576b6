"""All of a calibration: its sample, methods, choice and result, and folding it into a model."""
