"""Formulas on a tally."""
