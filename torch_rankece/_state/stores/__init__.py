"""The stores, each of which is one way to keep samples."""
