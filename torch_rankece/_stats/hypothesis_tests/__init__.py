"""Whether there is any error. Each test gives the log of its p-value."""
