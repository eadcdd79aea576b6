"""Formulas that take only whole folds to be independent."""
