"""These statistics weigh residuals by a kernel of the distance between predictions."""
