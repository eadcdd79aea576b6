"""The tally, and the windows in which formulas walk it."""
