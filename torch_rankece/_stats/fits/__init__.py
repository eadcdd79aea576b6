"""The fits that recalibrate a model."""
