"""A tally holds the sorted distinct predictions, and formulas read it one window at a time."""
