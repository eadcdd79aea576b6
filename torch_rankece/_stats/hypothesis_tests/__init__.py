"""Tests of the hypothesis that predictions are calibrated. Each gives the log of its p-value."""
