"""These formulas take only whole folds to be independent."""
