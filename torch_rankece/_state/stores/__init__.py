"""A file for each way to keep samples."""
