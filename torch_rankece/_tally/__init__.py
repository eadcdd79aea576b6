"""The tally, and the windows in which formulas read it."""
