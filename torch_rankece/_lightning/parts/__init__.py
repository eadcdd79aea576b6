"""A part for each job of the callback."""
