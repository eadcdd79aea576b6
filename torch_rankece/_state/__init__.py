"""Keep the samples seen so far, in stores that can be merged and saved, and give their tally."""
