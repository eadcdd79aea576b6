"""What is kept: the samples, their stores and the stored format."""
