"""Statistics that weigh pairs of residuals by a kernel."""
