"""Combine the samples of distributed ranks, and find those that are padding or repeats."""
