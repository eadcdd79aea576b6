"""These modules fit the maps that recalibrate a model."""
