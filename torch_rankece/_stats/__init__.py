"""These modules hold the formulas of the estimates, tests and fits."""
