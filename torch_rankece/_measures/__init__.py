"""A measure checks a statistic's options, picks its store and applies it to samples."""
