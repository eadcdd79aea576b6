"""Name the logged keys, and hand the diagrams to the loggers."""
