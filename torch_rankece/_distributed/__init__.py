"""Combining ranks, and the samples that they repeat."""
