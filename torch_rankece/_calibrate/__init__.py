"""Calibrate a model: run it, fit, fold the fit into a layer, and check the outcome."""
