"""Collect an epoch's batches, and combine the ranks."""
