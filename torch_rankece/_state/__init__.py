"""Keep the samples seen so far, in stores that can be merged, saved and loaded."""
