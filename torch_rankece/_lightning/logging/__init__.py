"""The logged names, and the way of a figure to each logger."""
