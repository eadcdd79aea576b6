"""Check a batch's values."""
