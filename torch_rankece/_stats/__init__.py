"""The statistics, each a plain torch function of a tally with one result per row."""
